"""A result's summary, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.inputs.key import label_text
from smallarea.results.contents import COVERAGE, Contents

RELIABLE_CV = 0.2
WIDTH = 100
_MOST_ROWS = 40
_MEANINGS = {
    "sigma2_u": "variance of the area effects",
    "sigma2_e": "variance of the unit errors",
    "sigma2_t": "variance of the innovations over time",
    "sigma2_subarea": "variance of the subarea effects",
    "rho": "correlation of the effects",
    "rho_t": "correlation from one period to the next",
    "phi": "spatial share of the area variance",
    "ratio": "sigma2_u / sigma2_e",
    "lambda": "parameter of the transformation",
    "dispersion": "the smaller, the more spread beyond the family's own",
}
_OF_TERMS = {"sigma2": "variance of the effects", "rho": "their correlation", "phi": "their spatial share"}


@dataclass(frozen=True)
class Section:
    """A heading with rows of text cells. With a `header` it is a table of figures; without, a list."""

    heading: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


class Summary(str):
    """Text that a terminal prints as it is and a notebook shows as tables."""

    heading: str
    sections: Sequence[Section]

    def __new__(cls, title: str, sections: Iterable[Section]) -> "Summary":
        kept = [section for section in sections if section.rows]
        blocks = [f"{_printable(title)}\n{'=' * min(len(title), WIDTH)}", *map(_text, kept)]
        summary = super().__new__(cls, blocks[0] + "\n" + "\n\n".join(blocks[1:]))
        summary.heading, summary.sections = title, kept
        return summary

    def __getnewargs__(self) -> tuple[str, Sequence[Section]]:  # type: ignore[override]
        return self.heading, self.sections

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return f"<div><h3>{html.escape(self.heading)}</h3>{''.join(map(_html, self.sections))}</div>"


def summarize(result: Contents) -> Summary:
    """The summary of any result."""
    return Summary(
        f"{result.title}: {result.response}",
        [
            *model_sections(result),
            frame_section("Estimates", _overview(result)),
            _changes(result) if result.is_change else _precision(result),
            Section("Notes", [("-", note) for note in result.notes]),
        ],
    )


def model_sections(result: Contents) -> list[Section]:
    """The part of a summary that is about the model, and not its estimates."""
    parameters = [(name, figure(value), _meaning(name)) for name, value in result.parameters.items()]
    sections = [
        Section("", _facts(result)),
        frame_section("Coefficients", result.coefficients),
        Section("Parameters", parameters),
        Section("Fit", [(name, figure(value, 6)) for name, value in result.statistics.items()]),
        frame_section("Error model", result.tables.get("error_coefficients")),
        Section("Decisions", _decisions(result)),
        frame_section("Selection", result.tables.get("selection"), digits=6),
    ]
    return [section for section in sections if section.rows]


def _meaning(parameter: str) -> str:
    """What a parameter is. One of a term has the term in brackets: sigma2[district]."""
    name, of_term, _ = parameter.partition("[")
    return (_OF_TERMS if of_term else _MEANINGS).get(name, "")


def _decisions(result: Contents) -> list[tuple[str, str]]:
    table = result.tables.get("decisions")
    rows = () if table is None else table[["step", "choice", "reason"]].itertuples(index=False)
    return [(step, f"{choice}. {reason}") for step, choice, reason in rows]


def figure(value: object, digits: int = 4) -> str:
    """A number to a few significant digits, without an exponent in the range that people read."""
    if not isinstance(value, float | np.floating):
        return (
            f"{value:,}"
            if isinstance(value, int | np.integer) and not isinstance(value, bool)
            else str(value)
        )
    value = float(value)
    if value == 0 or not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{abs(value) if value == 0 else value:g}"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def frame_section(heading: str, table: pd.DataFrame | None, digits: int = 4) -> Section:
    """A frame as a section; a long one is cut short."""
    if table is None:
        return Section(heading, [])
    rows = [
        [
            " ".join(map(label_text, label)) if isinstance(label, tuple) else str(label),
            *(
                p_text(v) if name == "p" else figure(v, digits)
                for name, v in zip(table.columns, values, strict=True)
            ),
        ]
        for label, *values in table.head(_MOST_ROWS).itertuples()
    ]
    if len(table) > _MOST_ROWS:
        rows.append([f"and {len(table) - _MOST_ROWS:,} more", *[""] * table.shape[1]])
    return Section(heading, rows, ["", *map(str, table.columns)])


def _facts(result: Contents) -> list[tuple[str, str]]:
    facts = dict(result.facts)
    table = result.estimates
    if result.layout != "none" and table.index.nlevels > (result.layout == "stacked") and len(table) > 1:
        sampled = table["in_sample"].groupby(result.area_labels, sort=False).any()
        facts["Areas"] = f"{len(sampled):,}: {sampled.sum():,} sampled, {(~sampled).sum():,} unsampled"
    facts["MSE"] = result.mse_method or "not computed"
    if result.mse_method:
        facts["Intervals"] = f"{100 * result.level:g}%"
    return sorted(facts.items(), key=lambda fact: fact[0] == COVERAGE)


def _parts(result: Contents) -> dict[str, pd.DataFrame]:
    if result.layout != "stacked":
        return {"": result.estimates}
    return {str(name): table for name, table in result.estimates.groupby(level=0, sort=False)}


def _overview(result: Contents) -> pd.DataFrame:
    parts = _parts(result)
    if all(len(table) == 1 for table in parts.values()):
        return result.estimates[["estimate", "se", *["cv"] * (not result.is_change), "lower", "upper"]]
    rows = {}
    for name, table in parts.items():
        if "direct" in table and not name:
            rows["direct"] = table["direct"]
        rows[name or "estimate"] = table["estimate"]
    with np.errstate(invalid="ignore"):
        spread = {name: values.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy() for name, values in rows.items()}
    return pd.DataFrame(spread, index=["min", "25%", "median", "75%", "max"]).T


def _precision(result: Contents) -> Section:
    rows = []
    for name, table in _parts(result).items():
        if result.mse_method is None or len(table) == 1:
            continue
        if "direct" in table and "direct_variance" in table:
            rows.append(_reliability(f"{name} direct", direct_cv(table)[table["in_sample"]]))
            rows.append(_reliability(f"{name} model", table["cv"][table["in_sample"]]))
            if not table["in_sample"].all():
                rows.append(_reliability(f"{name} model, unsampled", table["cv"][~table["in_sample"]]))
        else:
            rows.append(_reliability(name or "estimate", table["cv"]))
    return Section("Precision", rows, ["", f"CV under {RELIABLE_CV:.0%}", "median CV", "largest CV"])


def _changes(result: Contents) -> Section:
    table = result.estimates.dropna(subset=["lower", "upper"])
    risen, fallen = (table["lower"] > 0).sum(), (table["upper"] < 0).sum()
    counts = {"above zero": risen, "below zero": fallen, "including zero": len(table) - risen - fallen}
    rows = [(where, f"{count:,} of {len(table):,}") for where, count in counts.items()]
    return Section("Intervals of the change", rows if len(table) > 1 else [])


def direct_cv(table: pd.DataFrame) -> pd.Series:
    """The CV of the direct estimates that a model's table holds. A zero in either place gives none."""
    size, variance = table["direct"].abs(), table["direct_variance"]
    return np.sqrt(variance.where(variance > 0)) / size.where(size > 0)


def _reliability(name: str, cv: pd.Series) -> list[str]:
    finite = cv[np.isfinite(cv)]
    spread = [f"{finite.median():.1%}", f"{finite.max():.1%}"] if len(finite) else ["n/a", "n/a"]
    return [name.strip(), f"{(cv < RELIABLE_CV).sum():,} of {len(cv):,}", *spread]


def p_text(p: float) -> str:
    """A p-value as a table shows it."""
    return "<0.001" if p < 0.001 else "n/a" if math.isnan(p) else f"{p:.3f}"


def _printable(text: str) -> str:
    """Labels come from files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def _text(section: Section) -> str:
    rows = [
        list(map(_printable, row))
        for row in ([section.header] if section.header else []) + list(section.rows)
    ]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = [section.heading] if section.heading else []
    indent = "  " if section.heading else ""
    for row in rows:
        if section.header:
            cells = [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
            lines.append(indent + "  ".join(cells))
        else:
            lead = indent + "".join(
                cell.ljust(width + 2) for cell, width in zip(row[:-1], widths, strict=False)
            )
            wrapped = textwrap.wrap(
                row[-1], max(WIDTH - len(lead), 40), break_long_words=False, break_on_hyphens=False
            )
            lines.append(lead + ("\n" + " " * len(lead)).join(wrapped))
    return "\n".join(line.rstrip() for line in lines)


def _html(section: Section) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ["left", *["right" if section.header else "left"] * (len(cells) - 1)]
        inner = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    heading = f"<h4>{html.escape(section.heading)}</h4>" if section.heading else ""
    head = f"<thead>{row(section.header, 'th')}</thead>" if section.header else ""
    return (
        f"{heading}<table>{head}<tbody>{''.join(row(cells, 'td') for cells in section.rows)}</tbody></table>"
    )
