"""The one pass over the census: each chunk is checked, and reduced to compact records and a tally."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows, numeric_column, require_positive
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.labels import label_codes, label_column, positions, spelling
from smallarea.inputs.population.census import Census, Piece
from smallarea.inputs.population.census_means import WHOLE, Constants, collapsed
from smallarea.inputs.population.census_pass import ChunkNotes, encoded, reduced
from smallarea.models.ebp.checkpoint import row_digests

_WILD = 3.0  # log k this far above what is usual is refused: the expected income would soon overflow


@dataclass(frozen=True)
class Columns:
    """The census columns that the arguments of these names give."""

    area: Hashable
    subarea: Hashable | None = None
    aggregate_to: Hashable | None = None
    census_weights: Hashable | None = None
    census_counts: Hashable | None = None
    unit_id: Hashable | None = None
    levels: tuple[Hashable, ...] = ()
    benchmark: Hashable | None = None
    lines: tuple[Hashable, ...] = ()

    @property
    def group(self) -> Hashable:
        """The column whose labels get estimates."""
        return self.area if self.aggregate_to is None else self.aggregate_to

    @property
    def reported(self) -> list[Hashable]:
        """That column, and the further levels."""
        return list(dict.fromkeys([self.group, *self.levels]))

    @property
    def keys(self) -> dict[Hashable, str]:
        """The distinct columns whose labels make up a cell, with their arguments. The area comes first."""
        keys: dict[Hashable, str] = {self.area: "area"}
        given = [
            (self.subarea, "subarea"),
            (self.aggregate_to, "aggregate_to"),
            (self.benchmark, "benchmark"),
        ]
        for name, argument in [*given, *((name, "levels") for name in self.levels)]:
            if name is not None:
                keys.setdefault(name, argument)
        return keys

    @property
    def arguments(self) -> dict[Hashable, str]:
        """All the columns, with their arguments."""
        others = {getattr(self, own): own for own in ("census_weights", "census_counts", "unit_id")}
        named = {**self.keys, **others, **dict.fromkeys(self.lines, "threshold")}
        return {name: argument for name, argument in named.items() if name is not None}


@dataclass(frozen=True, eq=False)
class LogVariance:
    """log k = (z − `centre`)′`alpha`, for the columns z of `encoding` after its intercept.

    Values outside `usual` are reported.
    """

    encoding: Encoding
    centre: Floats
    alpha: Floats
    usual: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Tally:
    """What a chunk holds, by cell: a combination of labels. Its records are sorted by cell.

    `codes` (keys, cells) index `labels`. `totals` (2, cells) are the units and their weight. `links` (2, l)
    pairs sampled units with their cells. Rows that stand for no unit have no record. `digests` stand for the
    cells' values in any order, if a checkpoint needs them.
    """

    labels: list[pd.Index]
    codes: Ints
    rows: Ints
    totals: Floats
    links: Ints
    digests: np.ndarray | None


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

    A record has `mu` = x′β̂ and, where they apply, `weight`, `count`, `lines`, `eta` = z′α̂ and `link` (the
    unit's row in the sample, or −1). With `keep_design` it also has the designs `x`, in the model's basis,
    and `z`. Single precision is enough there, as they only ever multiply the small changes in a replicate.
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
    variance: LogVariance | None
    digest: bool

    def scan(self, piece: Piece) -> Iterator[tuple[Findings, np.ndarray]]:
        """The findings and records of each chunk."""
        for (found, records), notes in reduced(self._reduce, piece):
            yield replace(found, notes=notes), records

    def _reduce(self, frame: pd.DataFrame, rows: Rows) -> tuple[Findings, np.ndarray]:
        found = [area_codes(frame, name, rows, argument) for name, argument in self.columns.keys.items()]
        x = encoded(self.encoding, frame, rows)
        fields = self._fields(frame, rows)
        count = fields.get("count")
        cell, codes = combine([own for own, _ in found])
        variance = self.variance
        z = x[:, :0] if variance is None else encoded(variance.encoding, frame, rows)[:, 1:]
        digests = None
        if self.digest:
            digests = np.zeros(codes.shape[1], dtype=np.uint64)
            np.add.at(digests, cell, row_digests([x, z, *fields.values()]))
        fields["mu"], sums, squares = moments(x, self.centre, self.beta, found[0][0], count)
        self._review(fields["mu"], self.usual, self.ceiling, "covariates", rows)
        if self.keep_design:
            fields["x"] = (x @ self.encoding.to_basis).astype(np.float32)
        if variance is not None:
            z = z - variance.centre
            fields["eta"] = sum(
                (own * alpha for own, alpha in zip(z.T, variance.alpha, strict=True)), np.zeros(len(z))
            )
            self._review(
                fields["eta"], variance.usual, variance.usual[1] + _WILD, "terms of error_model", rows
            )
            if self.keep_design:
                fields["z"] = z.astype(np.float32)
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
        tally = Tally(labels, codes.astype(np.int32), sizes, totals, links, digests)
        groups = found[list(self.columns.keys).index(self.columns.group)]
        constants = collapsed(frame[[name for name in self.constants if name in frame]], *groups)
        return Findings(tally, sums, squares, constants), _records(fields, order)

    def _review(
        self, values: Floats, usual: tuple[float, float], most: float, terms: str, rows: Rows
    ) -> None:
        """One unit with a wild covariate can ruin its area's mean, and need not move the census's."""
        remedy = "Look there for typing errors, other units, or a code for missing values such as 99999."
        rows.refuse(values > most, "The prediction for a unit", "is too large to compute", remedy)
        if (far := (values < usual[0]) | (values > usual[1])).any():
            warn(
                f"In {rows.source}, the {terms} put {rows.name(far)} far outside the range of the sample, "
                f"which can distort means and inequality. {remedy}"
            )

    def _fields(self, frame: pd.DataFrame, rows: Rows) -> dict[str, np.ndarray]:
        fields: dict[str, np.ndarray] = {}
        for field, argument in (("weight", "census_weights"), ("count", "census_counts")):
            if (name := getattr(self.columns, argument)) is not None:
                fields[field] = numeric_column(frame, name, rows, argument)
                require_positive(fields[field], f"Column {name!r}", rows, zero=True)
        if self.columns.lines:
            fields["lines"] = line_values(frame, self.columns.lines, rows, self.positive_line).T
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


def moments(
    x: Floats, centre: Floats, beta: Floats, area: Ints, count: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """x′β; and of x − `centre`, the sums by area and the sum of squares, for the comparison with the sample.

    A matrix product may round equal rows differently by their position, which would change their order and
    so their random numbers. Adding column by column does not.
    """
    mu = np.full(len(x), centre @ beta)
    sums, squares = np.zeros((area.max() + 1, x.shape[1])), np.zeros(x.shape[1])
    for j, column in enumerate(x.T):
        centred = column - centre[j]
        weighted = centred if count is None else centred * count
        sums[:, j], squares[j] = np.bincount(area, weighted), weighted @ centred
        centred *= beta[j]
        mu += centred
    return mu, sums, squares


def area_codes(
    table: pd.DataFrame, name: Hashable, rows: Rows, argument: str = "area"
) -> tuple[Ints, pd.Index]:
    """As `label_codes`. Without a name, all rows are of one area."""
    if name is None:
        return np.zeros(len(table), dtype=np.intp), WHOLE
    return label_codes(table, name, rows.source, argument, first=rows.first)


def line_values(table: pd.DataFrame, names: tuple[Hashable, ...], rows: Rows, positive: bool) -> Floats:
    """The columns of poverty lines, shape (C, n)."""
    lines = np.array([numeric_column(table, name, rows, "threshold") for name in names]).reshape(
        -1, len(table)
    )
    for name, line in zip(names if positive else (), lines, strict=False):
        require_positive(line, f"Column {name!r}", rows)
    return lines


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


def _records(fields: Mapping[str, np.ndarray], order: Ints) -> np.ndarray:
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
    return positions(own, ids)


def _as_text(labels: pd.Index) -> pd.Index:
    whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    return (labels.astype("int64") if whole else labels).astype(str)
