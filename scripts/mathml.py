"""A Markdown extension that turns the manual's TeX into MathML, so that the site needs no network."""

import html
import re
from xml.etree import ElementTree

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class _ToMathML(Postprocessor):
    def run(self, text: str) -> str:
        return _MARKED.sub(_converted, text)


def _converted(found: re.Match[str]) -> str:
    tex = re.sub(r"\\(begin|end)\{aligned\}", r"\\\1{align*}", html.unescape(found[2]))
    mathml = convert(tex, display="inline" if found[1] == "span" else "block")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"Cannot typeset {unknown[0]} in: {tex}")
    return f'<{found[1]} class="arithmatex">{_tidied(mathml)}</{found[1]}>'


def _tidied(mathml: str) -> str:
    """Mend the spacing, and take primes out of superscripts: they are raised already."""
    root = ElementTree.fromstring(re.sub(r' xmlns="[^"]*"', "", mathml))
    for node in list(root.iter()):
        if node.text in ("~", "±"):
            node.tag, node.text = "mo", node.text.replace("~", "∼")
        elif node.tag == "mi" and node.text in ("log", "det", "arcsin"):
            node.tag, node.attrib = "mo", {"lspace": "0.17em", "rspace": "0.17em"}
        elif node.text in ("/", "∞"):
            node.attrib |= {"lspace": "0", "rspace": "0"}
        elif node.tag == "msup" and node[1].text == "′":
            node.tag = "mrow"
        elif node.tag == "msubsup" and node[2].text == "′":
            scripted = ElementTree.Element("msub")
            scripted[:] = node[:2]
            node.tag, node[:] = "mrow", [scripted, node[2]]
    return ElementTree.tostring(root, encoding="unicode")


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_ToMathML(md), "mathml", 5)


def makeExtension(**settings: object) -> MathML:
    return MathML(**settings)
