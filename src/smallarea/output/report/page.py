"""The parts of the page, and the page put together. The template escapes all text."""

import base64
import hashlib
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib import resources

import jinja2

from smallarea.output.charts.chart import Chart
from smallarea.output.colours import NO_VALUE
from smallarea.output.report.grid import Grid
from smallarea.output.report.map import Map
from smallarea.output.report.svg import chart_svg, key_svg
from smallarea.results.summary import Section

PRINTED_ROWS = 500
_WORD = re.compile(r"[^\W\d]{4}")


@dataclass(frozen=True)
class Passage:
    """What stands under one small heading, in this order. `tiles` are a figure and its meaning each."""

    heading: str = ""
    tiles: Sequence[tuple[str, str]] = ()
    paragraphs: Sequence[str] = ()
    points: Sequence[str] = ()
    tables: Sequence[Section] = ()
    charts: Sequence[Chart] = ()


@dataclass(frozen=True)
class Chapter:
    """What stands under one large heading. The anchors "map" and "table" bring those with them."""

    anchor: str
    heading: str
    passages: Sequence[Passage] = ()
    code: str = ""


def render(title: str, subtitle: str, chapters: Sequence[Chapter], grid: Grid, drawn: Map | None) -> str:
    """The whole HTML file."""
    files = resources.files(__package__)
    template, style, script = (
        files.joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    data = {
        "areas": [*grid.areas, *(drawn.spare_names if drawn else ())],
        "periods": grid.periods,
        "columns": [asdict(column) for column in grid.columns],
        "rows": [
            [*row[:-1], drawn.classes[k] if drawn else "", *row.cells] for k, row in enumerate(grid.rows)
        ],
        "layers": [[asdict(layer) for layer in layers] for layers in drawn.layers] if drawn else [],
        "noValue": NO_VALUE,
        "printedRows": PRINTED_ROWS,
    }
    page = environment.from_string(template).render(
        title=title,
        subtitle=subtitle,
        chapters=chapters,
        grid=grid,
        map=drawn,
        data=data,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        printed_rows=PRINTED_ROWS,
        chart_svg=chart_svg,
        key_svg=key_svg,
        number_columns=_number_columns,
    )
    return page.lstrip()


def _number_columns(section: Section) -> set[int]:
    """The columns of a table that hold no words. They are set to the right, and never wrap."""
    rows = [[cell.removesuffix(" points") for cell in row] for row in section.rows]
    return {j for j in range(1, len(section.header)) if not any(_WORD.search(row[j]) for row in rows)}
