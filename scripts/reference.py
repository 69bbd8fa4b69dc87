"""Write the parts of the manual that come from the code. A test checks that they are current."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import click

import smallarea as sa
from smallarea.cli import analysis_keys
from smallarea.cli.commands import COMMANDS, load_command
from smallarea.cli.run import template
from smallarea.models.fay_herriot.combinations import combinations_table

DOCS = Path(__file__).resolve().parent.parent / "docs"
_BLOCK = re.compile(r"(<!-- generated: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_OPTIONS = tuple(
    f"smallarea.{home}.options"
    for home in ("inputs", "models.fay_herriot", "models.ebp", "models.multilevel")
)
# A name goes under the heading that has the longest start of its module.
_GROUPS = {
    "Estimators": ("smallarea.models", "smallarea.automatic"),
    "Options": _OPTIONS,
    "Results and errors": ("smallarea.results", "smallarea.base"),
    "Tools": ("smallarea.tools",),
    "Files and graphs": ("smallarea.inputs", "smallarea.output"),
}
_REPEATED = {
    "Repeat it for each": "A list has one for each",
    "Repeat it.": "May be a list.",
    "Repeat it": "Give a list",
    "Give it again for": "Add a second for",
    "May be repeated": "May be a list",
}


def api() -> str:
    groups: dict[str, dict[str, Any]] = {heading: {} for heading in _GROUPS}
    for name in sorted(set(sa.__all__) - {"plot"}, key=str.lower):
        member = getattr(sa, name)
        heading = max(
            (len(module), h)
            for h, own in _GROUPS.items()
            for module in own
            if member.__module__.startswith(module)
        )[1]
        groups[heading][f"sa.{name}"] = member
    groups["Plots"] = {f"sa.plot.{name}": getattr(sa.plot, name) for name in sa.plot.__all__}
    return "\n\n".join(
        "\n\n".join([f"## {heading}", *(_entry(name, o) for name, o in members.items())])
        for heading, members in groups.items()
    )


def _entry(name: str, member: Any) -> str:
    parts = [f"### {name}"]
    if not (inspect.isclass(member) and (issubclass(member, BaseException) or member is sa.Result)):
        call = textwrap.fill(name + _signature(member), 96, subsequent_indent="    ")
        parts.append(f"```py\n{call}\n```")
    parts.append(_prose(member))
    if not inspect.isclass(member):
        parts.append(_returned(member))
    elif member.__module__ not in _OPTIONS and (members := "\n".join(_members(member))):
        parts.append(f"It has:\n\n{members}")
    return "\n\n".join(filter(None, parts))


def _signature(member: Any) -> str:
    factories = {f.name: f.default_factory for f in fields(member)} if is_dataclass(member) else {}
    plain = []
    for p in inspect.signature(member).parameters.values():
        default = factories[p.name]() if callable(factories.get(p.name)) else p.default
        if p.name != "self":
            plain.append(p.replace(annotation=p.empty, default=default))
    return str(inspect.Signature(plain)).replace("'", '"')


def _returned(function: Any) -> str:
    """The attributes of what a function returns, where that is a class without a public name."""
    described = inspect.getdoc(inspect.signature(function).return_annotation) or ""
    _, found, attributes = described.partition("\n\nAttributes:\n")
    is_tool = function.__module__.startswith("smallarea.tools")
    return f"What it returns has:\n\n{_items(attributes)}" if found and is_tool else ""


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        if name[0] != "_" and isinstance(member, property | classmethod | type(_members)) and member.__doc__:
            call = "" if isinstance(member, property) else _signature(getattr(kind, name))
            yield f"- `{name}{call}`: {_marked(' '.join(member.__doc__.split()))}"


def _prose(member: Any) -> str:
    """A docstring, with its Args and Returns as Markdown."""
    blocks = []
    for block in (inspect.getdoc(member) or "").split("\n\n"):
        head, _, rest = block.partition("\n")
        if head in ("Args:", "Attributes:"):
            blocks.append(_items(rest))
        elif head in ("Returns:", "Raises:"):
            blocks.append(f"**{head}** {_marked(' '.join(rest.split()))}")
        else:
            blocks.append(_marked(block))
    return "\n\n".join(blocks)


def _items(section: str) -> str:
    items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?= {4}\S)", section))
    return "\n".join(f"- `{name}`: {_marked(text)}" for name, _, text in items)


def _marked(text: str) -> str:
    """Quoted strings are code, so that Markdown leaves their signs alone."""
    return re.sub(r"""(`[^`]*`)|"[^"]*"|(?<= )'[^' ]*'""", lambda found: found[1] or f"`{found[0]}`", text)


def commands() -> str:
    pages = []
    for name in COMMANDS:
        context = click.Context(
            load_command(name),
            info_name=f"smallarea {name}",
            terminal_width=100,
            help_option_names=["-h", "--help"],
        )
        pages.append(f"## smallarea {name}\n\n```text\n{context.get_help()}\n```")
    return "\n\n".join(pages)


def analysis() -> str:
    tables = {"The top of the file": analysis_keys.TOP}
    for section in analysis_keys.SECTIONS:
        for kind in analysis_keys.MODELS if section == "model" else analysis_keys.MODELS[:1]:
            heading = f"`[{section}]`" + f' with `kind = "{kind}"`' * (section == "model")
            tables[heading] = analysis_keys.section_keys(section, kind)
    tables['`[read."FILE"]`'] = analysis_keys.READ
    return "\n\n".join(f"### {heading}\n\n{_key_table(keys)}" for heading, keys in tables.items())


def _key_table(keys: Iterable[click.Parameter]) -> str:
    rows = [f"| `{key.name}`{' (required)' * key.required} | {_meaning(key)} |" for key in keys]
    return "\n".join(["| key | meaning |", "|---|---|", *rows])


def _meaning(key: click.Parameter) -> str:
    """An option's help, in the terms of the analysis file. A help gives a default in a final bracket."""
    text = (getattr(key, "help", None) or "A file.").replace("DATA", "`data`")
    text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)
    for repeated, listed in _REPEATED.items():
        text = text.replace(repeated, listed)
    default = key.to_info_dict()["default"]
    if stated := re.search(r" \(([\w.,]+)\)\.$", text):
        text, default = text[: stated.start()] + ".", stated[1]
    if isinstance(key.type, click.Choice) and not key.metavar:
        text += " One of " + ", ".join(f'"{choice}"' for choice in key.type.choices) + "."
    elif key.metavar and re.search("[,=]", key.metavar):
        text += f' Written as "{key.metavar}".'
    if default is not None and default is not False:
        text += f" Default: `{default}`."
    return _marked(text).replace("|", "or")


GENERATORS = {
    "api": api,
    "commands": commands,
    "analysis-keys": analysis,
    "analysis-template": lambda: f"```toml\n{template()}```",
    "combinations": combinations_table,
}


def current(text: str) -> str:
    """A page with each of its generated blocks made afresh."""
    return _BLOCK.sub(lambda block: f"{block[1]}{GENERATORS[block[2]]()}\n\n{block[3]}", text)


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        before = page.read_text(encoding="utf-8")
        if (after := current(before)) != before:
            page.write_text(after, encoding="utf-8")
