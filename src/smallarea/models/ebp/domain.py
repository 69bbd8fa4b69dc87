"""The units of one domain, and the few nodes that can stand in for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.models.ebp.scan import stable_order

BLOCK = 60_000  # values in an array, so that a few of them stay in the processor's cache
_CALL = 3_000  # values that take as long as the few calls of NumPy in one turn of a loop
_LIKE_VARIANCES = 1.25  # the width of a bin in log k, over that in x′β/σₑ
_MOST_UNITS = limits.ARRAY_CELLS // 10


def blocks(count: int, width: int) -> Iterator[slice]:
    """Split `count` rows of `width` values into blocks that suit the cache."""
    size = max(BLOCK // max(width, 1), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


@dataclass(frozen=True, eq=False)
class DomainRows:
    """Census rows, sorted by cell, `lines` and `mu`. Each is `count` units (None: one) of some `weight`.

    `lines` (C, n) are the columns of poverty lines. With a model for the variances, a unit's is σ²ₑk, where
    log k = `eta` = z′α̂. The designs `x` and `z` are there only for a bootstrap.
    """

    mu: Floats
    weight: Floats
    cell: Ints  # counted from the domain's first
    lines: Floats
    count: Ints | None = None
    x: Floats | None = None
    eta: Floats | None = None
    z: Floats | None = None

    def __len__(self) -> int:
        return len(self.mu)

    @cached_property
    def mass(self) -> Floats:
        """The weight of all the units of each row."""
        return self.weight if self.count is None else self.weight * self.count

    @cached_property
    def units(self) -> "DomainRows":
        """One row for each unit. The design is left out; `repeated` carries values over."""
        if self.count is None:
            return self
        remedy = (
            "Drawing them takes too much memory. Use smaller areas, or the mean and poverty with mse=None."
        )
        limits.require_within(int(self.count.sum()), _MOST_UNITS, "units in one area", remedy)
        return replace(self, count=None, x=None, z=None).take(np.repeat(np.arange(len(self)), self.count))

    def take(self, at: Ints | slice) -> "DomainRows":
        count = None if self.count is None else self.count[at]
        x, eta, z = (None if own is None else own[at] for own in (self.x, self.eta, self.z))
        return DomainRows(self.mu[at], self.weight[at], self.cell[at], self.lines[:, at], count, x, eta, z)

    def within(self, cells: slice) -> tuple[slice, "DomainRows"]:
        """Where the rows of some cells are, and those rows."""
        at = slice(*self.cell.searchsorted((cells.start, cells.stop)))
        rows = self.take(at)
        return at, replace(rows, cell=rows.cell - cells.start)

    def repeated(self, values: Floats) -> Floats:
        """From values by row, along the last axis, to values by unit."""
        return values if self.count is None else np.repeat(values, self.count, axis=-1)

    def at(self, delta: Floats) -> Floats:
        """x′β for changes `delta` (b, p) of β, shape (b, rows)."""
        return (
            np.tile(self.mu, (len(delta), 1))
            if self.x is None or not delta.any()
            else delta @ self.x.T + self.mu
        )


def log_scales(source: "DomainRows | Bins", change: Floats) -> Floats | None:
    """log k for changes (b, q) of α, shape (b, rows). None without a model for the variances."""
    if source.eta is None:
        return None
    if source.z is None:
        return np.broadcast_to(source.eta, (len(change), len(source)))
    return change @ source.z.T + source.eta


@dataclass(frozen=True, eq=False)
class Domain:
    """A domain's `cells`, its `free` rows that are predicted, and those `linked` to rows of the sample.

    `borders` has the first cell of each of its G groups, counted from its own first, and then the end.
    """

    cells: slice
    borders: Ints
    free: DomainRows
    linked: DomainRows
    links: Ints

    def member(self, g: int) -> "Domain":
        """One group as a domain of its own."""
        if len(self.borders) == 2:
            return self
        first, last = self.borders[g : g + 2].tolist()
        (_, free), (at, linked) = (rows.within(slice(first, last)) for rows in (self.free, self.linked))
        cells = slice(self.cells.start + first, self.cells.start + last)
        return Domain(cells, np.array([0, last - first]), free, linked, self.links[at])

    def sums(self, values: Floats, weights: Floats, cell: Ints) -> Floats:
        """The weighted sums by group of values (..., n) that lie in ascending cells; shape (..., G)."""
        if len(self.borders) == 2:
            return (values @ weights)[..., None]
        ends = cell.searchsorted(self.borders)
        sums, filled = np.zeros((*values.shape[:-1], len(ends) - 1)), ends[1:] > ends[:-1]
        sums[..., filled] = np.add.reduceat(values * weights, ends[:-1][filled], axis=-1)
        return sums

    @cached_property
    def equal_weights(self) -> bool:
        return bool(np.ptp(np.append(self.free.weight, self.linked.weight)) == 0)

    @cached_property
    def effective_size(self) -> float:
        """(Σw)²/Σw² over all units."""
        total = self.free.mass.sum() + self.linked.mass.sum()
        return float(total**2 / (self.free.mass @ self.free.weight + self.linked.mass @ self.linked.weight))


def split_domains(borders: Ints, taken: Sequence[tuple[np.ndarray, Ints]], group: Ints) -> Iterator[Domain]:
    """The domains of a bucket that have any weight, with their rows in an order that the values decide.

    `group` is that of each cell of the census.
    """
    # As plain bytes the records are copied whole, not field by field.
    kind = taken[0][0].dtype
    names = kind.names or ()
    records = np.concatenate([own.view(f"V{kind.itemsize}") for own, _ in taken]).view(kind)
    cells = np.concatenate([own for _, own in taken]) - borders[0]
    order = stable_order(cells)
    cells = cells[order]
    ends = np.searchsorted(cells, borders - borders[0])
    for first, last, start, stop in zip(borders, borders[1:], ends, ends[1:], strict=False):
        own, cell = records.take(order[start:stop]), cells[start:stop] - (first - borders[0])
        place = _by_value(own, cell)
        if "weight" in names:
            place = place[own["weight"][place] > 0]
        if len(place):
            known = own["link"][place] >= 0 if "link" in names else np.zeros(len(place), dtype=bool)
            free, linked = (_rows(own.take(at), cell[at]) for at in (place[~known], place[known]))
            links = own["link"][place[known]] if known.any() else np.arange(0)
            groups = np.flatnonzero(np.diff(group[first:last], prepend=-1, append=-1))
            yield Domain(slice(first, last), groups, free, linked, links)


def _by_value(records: np.ndarray, cell: Ints) -> Ints:
    """The order by cell, lines and mu. Ties go by the other fields, so only like rows can change places."""
    names = records.dtype.names or ()
    order = np.argsort(records["mu"])
    ties = [records[name] for name in ("link", "count", "weight", "eta") if name in names]
    if ties and not np.diff(records["mu"][order]).all():
        order = np.lexsort([*ties, records["mu"]])
    if "lines" in names:
        order = order[np.lexsort(records["lines"][order].T)]
    return order[stable_order(cell[order])] if cell.any() else order


def _rows(records: np.ndarray, cell: Ints) -> DomainRows:
    fields = {name: np.ascontiguousarray(records[name], dtype=float) for name in records.dtype.names or ()}
    count = fields["count"].astype(np.int64) if "count" in fields else None
    weight = fields["weight"] if "weight" in fields else np.ones(len(cell))
    lines = np.ascontiguousarray(fields["lines"].T) if "lines" in fields else np.empty((0, len(cell)))
    return DomainRows(fields["mu"], weight, cell, lines, count, *map(fields.get, ("x", "eta", "z")))


class Bins:
    """Two nodes in place of each run of rows whose x′β̂ lie within `width` σₑ, in one cell and under one line.

    Expected values are smooth in x′β on the scale of σₑ. So the nodes at a bin's mean ± its standard
    deviation, taken anew for each β, leave an error of third order in `width`. Rows that are `apart` get
    their own bins. If variances differ, a bin holds like ones, and its nodes get their geometric mean.
    """

    def __init__(self, rows: DomainRows, sigma: float, width: float, apart: Bools | None = None) -> None:
        new = np.ones(len(rows), dtype=bool)
        new[1:] = (np.diff(rows.cell) != 0) | np.diff(rows.lines).any(axis=0)
        widths: Floats | float = width * sigma
        if rows.eta is not None:
            classes = np.rint(rows.eta / (_LIKE_VARIANCES * width))
            runs = np.cumsum(new) * (np.ptp(classes) + 1) + (classes - classes.min())
            order = stable_order(runs.astype(np.int64))
            rows, apart = rows.take(order), None if apart is None else apart[order]
            new[1:] = np.diff(runs[order]) != 0
            widths = widths * np.exp(classes[order] * (_LIKE_VARIANCES * width / 2))
        new[1:] |= np.diff(np.floor((rows.mu - rows.mu.min()) / widths)) != 0
        if apart is not None:
            new[1:] |= apart[1:] | apart[:-1]
        self._rows, self._starts = rows, np.flatnonzero(new)
        self._mass = np.add.reduceat(rows.mass, self._starts)
        self._bin = np.cumsum(new) - 1
        self._shares = rows.mass / self._mass[self._bin]
        self.mass, self.cell = np.repeat(self._mass / 2, 2), np.repeat(rows.cell[self._starts], 2)
        self.lines = np.repeat(rows.lines[:, self._starts], 2, axis=1)
        self.eta, self.z = (
            None
            if own is None
            else np.repeat(np.add.reduceat((own.T * self._shares).T, self._starts), 2, axis=0)
            for own in (rows.eta, rows.z)
        )

    def __len__(self) -> int:
        return len(self.mass)

    def at(self, delta: Floats) -> Floats:
        """The nodes for changes `delta` (b, p) of β, shape (b, nodes)."""
        rows = self._rows
        if rows.x is None or not delta.any():
            mean = np.add.reduceat(self._shares * rows.mu, self._starts)
            spread = np.sqrt(np.add.reduceat(self._shares * (rows.mu - mean[self._bin]) ** 2, self._starts))
            return np.tile(_either_side(mean, spread), (len(delta), 1))
        pointers = np.append(self._starts, len(rows))
        averager = sparse.csr_array((self._shares, np.arange(len(rows)), pointers))
        design, factors = np.column_stack([rows.mu, rows.x]), np.vstack([np.ones(len(delta)), delta.T])
        means = averager @ design
        design -= means[self._bin]
        variance = np.zeros((len(means), len(delta)))
        # Each bin's cross-product is the shorter way for many rows and fits.
        if len(rows) > len(means) * max(design.shape[1], _CALL / len(delta)):
            design *= np.sqrt(self._shares)[:, None]
            for own, part in zip(variance, np.split(design, self._starts[1:]), strict=True):
                own[:] = ((part.T @ part @ factors) * factors).sum(axis=0)
        else:
            for block in blocks(len(delta), len(rows) // 8):
                variance[:, block] = averager @ np.square(design @ factors[:, block])
        return _either_side((means @ factors).T, np.sqrt(np.maximum(variance, 0)).T)


def _either_side(mean: Floats, spread: Floats) -> Floats:
    return np.stack([mean - spread, mean + spread], axis=-1).reshape(*mean.shape[:-1], -1)


def fewest(rows: DomainRows, sigma: float, width: float, apart: Bools | None = None) -> DomainRows | Bins:
    """Bins for the rows, or the rows themselves if they are no more."""
    if not len(rows):
        return rows
    bins = Bins(rows, sigma, width, apart)
    return bins if len(bins) < len(rows) else rows
