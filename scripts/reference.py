"""Write the parts of the manual that come from the code. A test checks that they are current."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

import smallarea as sa
from smallarea.area.combinations import combinations_table
from smallarea.cli import analysis_keys
from smallarea.cli.main import COMMANDS, load_command
from smallarea.cli.run import template

DOCS = Path(__file__).resolve().parent.parent / "docs"
_BLOCK = re.compile(r"(<!-- generated: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def api() -> str:
    names = [name for name in sa.__all__ if name != "plot"]
    objects = {f"sa.{name}": getattr(sa, name) for name in names}
    groups = {
        "Estimators and tools": {name: o for name, o in objects.items() if inspect.isfunction(o)},
        "Classes and options": {name: o for name, o in objects.items() if inspect.isclass(o)},
        "Plots": {f"sa.plot.{name}": getattr(sa.plot, name) for name in sa.plot.__all__},
    }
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
    if inspect.isclass(member):
        parts.append("\n".join(_members(member)))
    return "\n\n".join(filter(None, parts))


def _signature(member: Any) -> str:
    plain = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(member).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(plain))


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        if name[0] != "_" and isinstance(member, property | classmethod | type(_members)) and member.__doc__:
            call = "" if isinstance(member, property) else _signature(getattr(kind, name))
            yield f"- `{name}{call}`: {' '.join(member.__doc__.split())}"


def _prose(member: Any) -> str:
    """A docstring, with its Args and Returns as Markdown."""
    blocks = []
    for block in (inspect.getdoc(member) or "").split("\n\n"):
        head, _, rest = block.partition("\n")
        if head in ("Args:", "Attributes:"):
            items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?= {4}\S)", rest))
            block = "\n".join(f"- `{name}`: {text}" for name, _, text in items)
        elif head in ("Returns:", "Raises:"):
            block = f"{head} {' '.join(rest.split())}"
        blocks.append(block)
    return "\n\n".join(blocks)


def commands() -> str:
    pages = []
    for name in COMMANDS:
        context = click.Context(load_command(name), info_name=f"smallarea {name}", terminal_width=100)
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
    rows = ["| key | meaning |", "|---|---|"]
    for key in keys:
        text = re.sub(
            r"--([a-z-]+)",
            lambda flag: f"`{flag[1].replace('-', '_')}`",
            getattr(key, "help", None) or "A file.",
        )
        if isinstance(key.type, click.Choice) and not key.metavar:
            text += " One of " + ", ".join(f'`"{choice}"`' for choice in key.type.choices) + "."
        if (default := key.to_info_dict()["default"]) not in (None, False):
            text += f" Default: `{default}`."
        rows.append(f"| `{key.name}`{' (required)' * key.required} | {text.replace('|', 'or')} |")
    return "\n".join(rows)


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
