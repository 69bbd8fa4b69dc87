"""What the results of aggregation and benchmarking hold: their errors, and the result that they came from."""

from dataclasses import dataclass, replace

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.base.types import Sparse
from smallarea.numerics.random import LabelledDraws
from smallarea.results.contents import Contents
from smallarea.results.uncertainty import ErrorCovariance, Part


@kind("benchmarked")
@dataclass(frozen=True, eq=False)
class Benchmarked:
    """The `model` of a benchmarked result."""

    original: Contents
    squared: bool = False  # whether the MSE is that of `original` plus the squared adjustment

    def before(self, result: Contents) -> Contents:
        """What `result`, which has this model and may be one part of several, was made from."""
        is_part = self.original.layout == "stacked" and result.layout != "stacked"
        return self.original.part(result.indicator) if is_part else self.original


def before_benchmarking(result: Contents) -> Contents:
    """The contents that the estimator made, for the same indicator; any other result is returned as it is."""
    while isinstance(result.model, Benchmarked):
        result = result.model.before(result)
    return result


@kind("separate")
@dataclass(frozen=True, eq=False)
class SeparateErrors:
    """The errors of indicators whose covariance with each other is not known, as if it were 0."""

    rows: list[Ints]
    parts: list[Contents]

    def times(self, columns: Floats) -> Floats:
        product = np.zeros(columns.shape)
        for rows, part in zip(self.rows, self.parts, strict=True):
            product[rows] = part.require_errors("This").times(columns[rows])
        return product

    def sample(self, draws: LabelledDraws) -> Floats:
        drawn = [part.require_errors("This").sample(draws.relabelled(*part.ranks())) for part in self.parts]
        return np.hstack(drawn)[:, np.argsort(np.concatenate(self.rows))]


def with_joint_errors(result: Contents) -> Contents:
    """The result with `SeparateErrors` if only its parts have errors. See `with_errors_like`."""
    if result.errors is not None or result.layout != "stacked":
        return result
    parts = [result.part(name) for name in result.part_names]
    if any(part.errors is None for part in parts):
        return result
    names = result.estimates.index.get_level_values(0)
    rows: list[Ints] = [np.flatnonzero(names == name) for name in result.part_names]
    return replace(result, errors=SeparateErrors(rows, parts))


def with_errors_like(source: Contents, made: Contents) -> Contents:
    """If the errors of `source` are separate, leave those of a result `made` from it to its parts."""
    if not isinstance(source.errors, SeparateErrors) or made.errors is None:
        return made
    names, ranks = made.estimates.index.get_level_values(0), made.ranks()
    fields = {
        name: {
            **made.part_fields.get(name, {}),
            "errors": Part(made.errors, np.flatnonzero(names == name), *ranks),
        }
        for name in made.part_names
    }
    return replace(made, errors=None, part_fields=fields)


@kind("combined")
@dataclass(frozen=True, eq=False)
class CombinedErrors:
    """The errors S′e of groups, for sparse `shares` S. `ranks` order the rows and areas of the `whole`."""

    whole: ErrorCovariance
    shares: Sparse
    ranks: tuple[Ints, Ints]

    def times(self, columns: Floats) -> Floats:
        return self.shares.T @ self.whole.times(self.shares @ columns)

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.whole.sample(draws.relabelled(*self.ranks)) @ self.shares


@kind("shifted")
@dataclass(frozen=True, eq=False)
class ShiftedErrors:
    """Ω + aa′: the errors of estimates that were moved by the `adjustment` a."""

    whole: ErrorCovariance
    adjustment: Floats

    def times(self, columns: Floats) -> Floats:
        return self.whole.times(columns) + self.adjustment[:, None] * (self.adjustment @ columns)

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.whole.sample(draws) + draws.plain(1) * self.adjustment


@kind("widened")
@dataclass(frozen=True, eq=False)
class WidenedErrors:
    """Ω + diag(`extra`): each row gains an error of its own."""

    whole: ErrorCovariance
    extra: Floats

    def times(self, columns: Floats) -> Floats:
        return self.whole.times(columns) + self.extra[:, None] * columns

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.whole.sample(draws) + np.sqrt(self.extra) * draws.cells()


@kind("gain")
@dataclass(frozen=True, eq=False)
class Gain:
    """K = DB (M, G), which turns the gaps to the targets into adjustments.

    D is the sparse `directions`, multiplied by Ω where there are `errors`. `mixing` B is (G, G).
    """

    directions: Sparse
    mixing: Sparse
    errors: ErrorCovariance | None = None

    def times(self, columns: Floats) -> Floats:
        """K @ columns."""
        moved = self.directions @ (self.mixing @ columns)
        return moved if self.errors is None else self.errors.times(moved)

    def transposed_times(self, columns: Floats) -> Floats:
        """K′ @ columns."""
        columns = columns if self.errors is None else self.errors.times(columns)
        return self.mixing.T @ (self.directions.T @ columns)


@kind("constrained")
@dataclass(frozen=True, eq=False)
class ConstrainedErrors:
    """The errors (I − KS′)e + Kε after benchmarking to targets with independent errors ε of `variance` Λ."""

    whole: ErrorCovariance
    shares: Sparse
    gain: Gain
    variance: Floats

    def times(self, columns: Floats) -> Floats:
        pulled = self.gain.transposed_times(columns)
        spread = self.whole.times(columns - self.shares @ pulled)
        return spread + self.gain.times(self.variance[:, None] * pulled - self.shares.T @ spread)

    def sample(self, draws: LabelledDraws) -> Floats:
        errors = self.whole.sample(draws)
        gaps = self.variance**0.5 * draws.plain(len(self.variance)) - errors @ self.shares
        return errors + self.gain.times(gaps.T).T
