"""A Markdown extension that turns the manual's TeX into MathML, so that the site needs no network."""

import html
import re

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
    return f'<{found[1]} class="arithmatex">{mathml}</{found[1]}>'


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_ToMathML(md), "mathml", 5)


def makeExtension(**settings: object) -> MathML:
    return MathML(**settings)
