"""The one pass over the census: each chunk is checked, and reduced to compact records and a tally."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.notes import warn
from smallarea.inputs.census import Census, Piece
from smallarea.inputs.census_means import Constants, collapsed
from smallarea.inputs.census_pass import ChunkNotes, encoded, reduced
from smallarea.inputs.columns import Rows, numeric_column, require_positive
from smallarea.inputs.design import Encoding
from smallarea.inputs.labels import label_codes, label_column, spelling


@dataclass(frozen=True)
class Columns:
    """The census columns that the arguments of these names give."""

    area: Hashable
    subarea: Hashable | None = None
    aggregate_to: Hashable | None = None
    census_weights: Hashable | None = None
    census_counts: Hashable | None = None
    unit_id: Hashable | None = None
    threshold: Hashable | None = None

    @property
    def group(self) -> Hashable:
        """The column whose labels get estimates."""
        return self.area if self.aggregate_to is None else self.aggregate_to

    @property
    def keys(self) -> dict[Hashable, str]:
        """The distinct columns whose labels make up a cell, with their arguments. The area comes first."""
        keys: dict[Hashable, str] = {self.area: "area"}
        for argument in ("subarea", "aggregate_to"):
            if getattr(self, argument) is not None:
                keys.setdefault(getattr(self, argument), argument)
        return keys


@dataclass(frozen=True, eq=False)
class Tally:
    """What a chunk holds, by cell: a combination of labels. Its records are sorted by cell.

    `codes` (keys, cells) index `labels`. `totals` (2, cells) are the units and their weight. `links` (2, l)
    pairs sampled units with their cells. Rows that stand for no unit have no record.
    """

    labels: list[pd.Index]
    codes: Ints
    rows: Ints
    totals: Floats
    links: Ints


@dataclass(frozen=True, eq=False)
class Findings:
    """A chunk's tally, and what is merged with that of the other chunks as it arrives.

    `sums` (areas, p) and `squares` (p,) are those of the design less its `centre`. `constants` has, by group,
    the columns that do not vary within groups.
    """

    tally: Tally
    sums: Floats
    squares: Floats
    constants: pd.DataFrame
    notes: tuple[str, ...] = ()


class Gathered:
    """The findings of all chunks so far. Row i of `sums` belongs to `areas[i]`."""

    def __init__(self, census: Census) -> None:
        self.tallies: list[Tally] = []
        self.constants = Constants(census)
        self._notes = ChunkNotes()

    def add(self, found: Findings) -> None:
        if not self.tallies:
            self.areas, self.sums, self.squares = found.tally.labels[0], found.sums.copy(), found.squares
        else:
            (old, new), self.areas = Census(()).unite([self.areas, found.tally.labels[0]])
            sums = np.zeros((len(self.areas), len(self.squares)))
            sums[old] = self.sums
            sums[new] += found.sums
            self.sums, self.squares = sums, self.squares + found.squares
        self.tallies.append(found.tally)
        self.constants.merge(found.constants)
        self._notes.pass_on(found.notes)


@dataclass(frozen=True, eq=False)
class Scanner:
    """Reduces census rows to what the predictions need.

    A record has `mu` = x′β̂ and, where they apply, `weight`, `count`, `line` and `link` (the unit's row in the
    sample, or −1). With `keep_design` it also has the design `x` in the model's basis. Single precision is
    enough there, as it only ever multiplies the small change of β in a replicate.
    """

    columns: Columns
    encoding: Encoding
    beta: Floats
    centre: Floats
    ids: pd.Index | None
    keep_design: bool
    positive_line: bool
    constants: tuple[Hashable, ...]  # the columns that may be constant within groups
    usual: tuple[float, float]  # x′β̂ outside these is reported
    ceiling: float  # and above this refused

    def scan(self, piece: Piece) -> Iterator[tuple[Findings, np.ndarray]]:
        """The findings and records of each chunk."""
        for (found, records), notes in reduced(self._reduce, piece):
            yield replace(found, notes=notes), records

    def _reduce(self, frame: pd.DataFrame, rows: Rows) -> tuple[Findings, np.ndarray]:
        found = [
            label_codes(frame, name, rows.source, argument, first=rows.first)
            for name, argument in self.columns.keys.items()
        ]
        x = encoded(self.encoding, frame, rows)
        fields = self._fields(frame, rows)
        count = fields.get("count")
        fields["mu"], sums, squares = self._moments(x, found[0][0], len(found[0][1]), count)
        self._review(fields["mu"], rows)
        if self.keep_design:
            fields["x"] = (x @ self.encoding.to_basis).astype(np.float32)
        cell, codes = combine([own for own, _ in found])
        weight = fields.get("weight")
        both = count if weight is None else weight if count is None else weight * count
        totals = np.array([np.bincount(cell, values) for values in (count, both)], dtype=float)
        order = stable_order(cell)
        if count is not None:
            order = order[count[order] > 0]
        linked = np.flatnonzero(fields["link"] >= 0) if "link" in fields else np.arange(0)
        links = np.array([fields.get("link", cell)[linked], cell[linked]])
        sizes = np.bincount(cell[order], minlength=codes.shape[1]).astype(np.int32)
        labels = [own for _, own in found]
        tally = Tally(labels, codes.astype(np.int32), sizes, totals, links)
        groups = found[list(self.columns.keys).index(self.columns.group)]
        constants = collapsed(frame[[name for name in self.constants if name in frame]], *groups)
        return Findings(tally, sums, squares, constants), _records(fields, order)

    def _moments(
        self, x: Floats, area: Ints, areas: int, count: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """x′β̂, and the sums for the comparison with the sample.

        A matrix product may round equal rows differently by their position, which would change their order
        and so their random numbers. Adding column by column does not.
        """
        mu = np.full(len(x), self.centre @ self.beta)
        sums, squares = np.zeros((areas, x.shape[1])), np.zeros(x.shape[1])
        for j, column in enumerate(x.T):
            centred = column - self.centre[j]
            weighted = centred if count is None else centred * count
            sums[:, j], squares[j] = np.bincount(area, weighted, areas), weighted @ centred
            centred *= self.beta[j]
            mu += centred
        return mu, sums, squares

    def _review(self, mu: Floats, rows: Rows) -> None:
        """One unit with a wild covariate can ruin its area's mean, and need not move the census's."""
        remedy = "Look there for typing errors, other units, or a code for missing values such as 99999."
        rows.refuse(mu > self.ceiling, "The prediction for a unit", "is too large to compute", remedy)
        if (far := (mu < self.usual[0]) | (mu > self.usual[1])).any():
            warn(
                f"In {rows.source}, the covariates put {rows.name(far)} far outside the range of the sample, "
                f"which can distort means and inequality. {remedy}"
            )

    def _fields(self, frame: pd.DataFrame, rows: Rows) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for field, argument in (
            ("weight", "census_weights"),
            ("count", "census_counts"),
            ("line", "threshold"),
        ):
            if (name := getattr(self.columns, argument)) is not None:
                fields[field] = numeric_column(frame, name, rows, argument)
                if field != "line" or self.positive_line:
                    require_positive(fields[field], f"Column {name!r}", rows, zero=field != "line")
        subject = f"Column {self.columns.census_counts!r}"
        if "count" in fields:
            remedy = "census_counts counts units: round it, or give it as census_weights."
            rows.refuse(fields["count"] % 1 != 0, subject, "is not a whole number", remedy)
        if self.ids is not None:
            fields["link"] = _link(frame, self.columns.unit_id, rows, self.ids)
            if "count" in fields:
                remedy = "A sampled unit needs a row of its own."
                rows.refuse((fields["link"] >= 0) & (fields["count"] != 1), subject, "is not 1", remedy)
        return fields


def combine(codes: list[Ints]) -> tuple[Ints, Ints]:
    """Number the combinations of some codes in sorted order; also give those, shape (keys, cells)."""
    cell = codes[0]
    for more in codes[1:]:
        cell = pd.factorize(cell.astype(np.int64) * (int(more.max()) + 1) + more, sort=True)[0]
    if len(codes) == 1:
        cell = (np.cumsum(np.bincount(cell) > 0) - 1)[cell]
    combinations = np.empty((len(codes), int(cell.max()) + 1), dtype=np.intp)
    for row, own in zip(combinations, codes, strict=True):
        row[cell] = own
    return cell, combinations


def stable_order(codes: Ints) -> Ints:
    """The order that sorts codes. In 16 bits NumPy does that in linear time."""
    return np.argsort(codes.astype(np.min_scalar_type(int(codes.max(initial=0)))), kind="stable")


def _records(fields: dict[str, Any], order: Ints) -> np.ndarray:
    kinds = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
    records = np.empty(len(order), dtype=kinds)
    for name, values in fields.items():
        records[name] = values.take(order, axis=0)
    return records


def _link(frame: pd.DataFrame, name: Hashable, rows: Rows, ids: pd.Index) -> Ints:
    """Each row's place among the sample's identifiers, or −1. 17, 17.0 and "017" are one identifier."""
    own = label_column(frame, name, rows.source, "unit_id", first=rows.first)
    ours, theirs = own.dtype.kind in "iuf", ids.dtype.kind in "iuf"
    if ours != theirs:
        if not ours:
            own = own.str.strip().str.replace(r"^(-?)0*([0-9]+?)(?:\.0*)?$", r"\1\2", regex=True)
        plain = pd.Index([str(spelling(label)) for label in ids.tolist()])
        ids, own = plain if plain.is_unique else ids, _as_text(own)
    return ids.get_indexer(own)


def _as_text(labels: pd.Index) -> pd.Index:
    whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    return (labels.astype("int64") if whole else labels).astype(str)
