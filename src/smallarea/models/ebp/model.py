"""The nested error model of a transformed response, fitted to the sample."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.inputs.labels import label_codes, label_column, label_ranks, require_unique
from smallarea.inputs.options import resolve
from smallarea.models.ebp.options import BoxCox, Dual, LogShift
from smallarea.models.ebp.ranks import RankScale, Scale
from smallarea.models.ebp.transformations import LambdaSearch, Profile, UnitScale, positive_shift
from smallarea.models.fay_herriot.options import Arcsin, Log, Logit
from smallarea.models.nested_error.error_model import ErrorModelKernel, unit_kernel
from smallarea.models.nested_error.kernel import NestedFit, UnitKernel
from smallarea.models.nested_error.sample import SOURCE, UnitSample
from smallarea.models.nested_error.twofold import TwoFoldFit, TwoFoldKernel

CAP = 10  # times the largest sampled response: where a negative λ of Box-Cox lets a unit's value stop
_LARGEST_LOG, _RESOLUTION = 300, 1e-10
_TURNS, _TURNS_IN_REFIT, _SETTLED = 20, 2, 1e-5  # between λ and α; and a change of α that ends them
Transform = BoxCox | Dual | LogShift | str
_SHORTHANDS: dict[str, Transform] = {
    "none": "none",
    "log": "log",
    "rank": "rank",
    "box_cox": BoxCox(),
    "dual": Dual(),
    "log_shift": LogShift(),
}


def resolve_transform(transform: object) -> Transform:
    """An option object, "log", "rank" or "none"."""
    if transform is None:
        return "none"
    if isinstance(transform, Log | Arcsin | Logit):
        raise InputError(
            f"sa.{type(transform).__name__} is for area-level models. sa.ebp takes transform=None, 'log', "
            "'rank', 'box_cox', 'dual' or 'log_shift', or sa.BoxCox(λ), sa.Dual(λ) or sa.LogShift(λ)."
        )
    return resolve(transform, _SHORTHANDS, (BoxCox, Dual, LogShift), "transform")


@dataclass(frozen=True, eq=False)
class Subareas:
    """The sampled subareas: each row's code, and each subarea's area code and place in `labels`."""

    codes: Ints
    parents: Ints
    places: Ints
    labels: pd.Index


def find_subareas(sample: UnitSample, name: Hashable) -> Subareas:
    """A subarea is a label within an area, so the numbering may start anew in each."""
    own, labels = label_codes(sample.table, name, SOURCE, "subarea")
    pairs, codes = np.unique(sample.codes * len(labels) + own, return_inverse=True)
    return Subareas(codes, pairs // len(labels), pairs % len(labels), labels)


@dataclass(frozen=True, eq=False)
class Parameters:
    """B fits, one to a row. The arrays by area and subarea end with a column for those without sample.

    `delta` (B, p) is β minus that of the fit to the sample, and `alpha_delta` (B, q) the same of α. Given the
    sample, the effect in a subarea is `effects` + `subarea_effects` + `subarea_rest` × `effect_sd` z₁ +
    `subarea_sd` z₂, with standard normal z₁ for the area and z₂ for the subarea. `known` (B, n) is the
    response, if units are linked.
    """

    scale: Scale
    sigma_e: Floats
    delta: Floats
    alpha_delta: Floats
    effects: Floats
    effect_sd: Floats
    subarea_effects: Floats
    subarea_rest: Floats
    subarea_sd: Floats
    known: Floats

    def __len__(self) -> int:
        return len(self.delta)


class Model:
    """The fit to the sample, and refits to other responses. Rows are in an order that their values decide.

    `t` is the response on the `scale`, and `eta` the log of each unit's factor on σ²ₑ, if there is a model.
    """

    def __init__(
        self,
        sample: UnitSample,
        transform: Transform,
        method: str,
        subarea: Hashable | None,
        unit_id: Hashable | None,
    ) -> None:
        self.sample, self.transform, self.method = sample, transform, method
        self.subareas = None if subarea is None else find_subareas(sample, subarea)
        ids = _identifiers(sample, unit_id)
        self.order = _canonical_order(sample, self.subareas, ids)
        self.ids = None if ids is None else ids[self.order]
        self.y, self.x, self.codes = sample.y[self.order], sample.x[self.order], sample.codes[self.order]
        self.weights = np.ones(len(self.y)) if sample.weights is None else sample.weights[self.order]
        self.z = None if sample.error_design is None else sample.error_design.z[self.order]
        self.subarea_codes = None if self.subareas is None else self.subareas.codes[self.order]
        self.kernel = self._kernel()
        self.estimated = not isinstance(transform, str) and transform.lam is None
        self.profile: Profile | None = None
        self.scale, self.t = self._transformed()
        self.fit = self.kernel.fit(self.t)
        self.eta = None if self.z is None else self.z @ self.fit.alpha
        self.beta_covariance = self.kernel.beta_covariance(self.fit)

    def linked_by(self, unit_id: Hashable | None) -> "Model":
        """The same fit, with other links to a census or none."""
        other, ids = copy.copy(self), _identifiers(self.sample, unit_id)
        other.ids = None if ids is None else ids[self.order]
        return other

    @property
    def constant(self) -> Floats | None:
        """The coefficients that give 1 for every unit; None if the model cannot fit a constant."""
        coefficients = self.x.sum(axis=0)
        return coefficients if np.abs(self.x @ coefficients - 1).max() < 1e-6 else None

    def as_given(self, values: Floats) -> Floats:
        """Values by row, from this model's order to the user's."""
        return values[np.argsort(self.order)]

    def fitted(self) -> Floats:
        """x′β̂ plus the predicted effects."""
        values = self.x @ self.fit.beta + self.fit.effects[self.codes]
        if isinstance(self.fit, TwoFoldFit):
            values += self.fit.subarea_effects[self.subarea_codes]
        return values

    def refit(self, t: Floats) -> Floats:
        """Fit, transformation included, the response that is `t` on this scale. A row for `unpack`."""
        scale, y, fit = self.scale, self.scale.inverse(t), self.fit
        if isinstance(scale, RankScale):
            scale, t = RankScale.of(y, self.weights)
        elif self.estimated:
            if scale.family != "log":
                scale = replace(scale, shift=scale.shift + positive_shift(y + scale.shift))
            for turn in range(1 if self.z is None else _TURNS_IN_REFIT):
                fit = self.kernel.fit(t, True, fit) if turn else fit
                scale = LambdaSearch(scale, y, partial(self.kernel.profile, start=fit)).nearby()
                t = scale.forward(y)
        elif scale.family == "box_cox":
            t = scale.forward(y)
        return self.pack(scale, self.kernel.fit(t, True, fit), y)

    def pack(self, scale: Scale, fit: NestedFit, y: Floats) -> Floats:
        """A fit as one row of numbers."""
        parts: list[Sequence[float] | Floats] = [
            scale.numbers,
            [np.sqrt(fit.sigma2_e)],
            fit.beta - self.fit.beta,
            fit.alpha - self.fit.alpha,
            np.append(fit.effects, 0),
            np.sqrt(np.append(fit.effect_variance, fit.sigma2_u)),
        ]
        if isinstance(fit, TwoFoldFit):
            variances = np.append(fit.subarea_variance, fit.sigma2_subarea)
            parts += [np.append(fit.subarea_effects, 0), np.append(1 - fit.subarea_gamma, 1), variances**0.5]
        else:
            parts += [[0.0, 1.0, 0.0]]
        return np.concatenate([*parts, [] if self.ids is None else y])

    def unpack(self, rows: Floats) -> Parameters:
        """The fits in some rows from `pack`."""
        areas = len(self.sample.labels) + 1
        subareas = 1 if self.subareas is None else len(self.subareas.parents) + 1
        widths = [
            len(self.scale.numbers),
            1,
            self.x.shape[1],
            len(self.fit.alpha),
            areas,
            areas,
            *[subareas] * 3,
        ]
        numbers, sigma_e, *rest = np.split(rows, np.cumsum(widths), axis=1)
        return Parameters(self.scale.with_numbers(numbers), sigma_e[:, 0], *map(np.ascontiguousarray, rest))

    def parameters(self) -> Parameters:
        """The fit to the sample."""
        return self.unpack(self.pack(self.scale, self.fit, self.y)[None])

    def _kernel(self) -> UnitKernel:
        areas, weights = len(self.sample.labels), None if self.sample.weights is None else self.weights
        if self.subareas is None or self.subarea_codes is None:
            return unit_kernel(self.x, self.codes, areas, weights=weights, z=self.z, method=self.method)
        build = partial(
            TwoFoldKernel, self.x, self.subarea_codes, self.subareas.parents, areas, weights=weights
        )
        return build() if self.z is None else ErrorModelKernel(lambda k: build(error_scale=k), self.z)

    def _transformed(self) -> tuple[Scale, Floats]:
        """The scale, with λ estimated unless it is given, and the response on it."""
        y, name = self.y, self.sample.formula.response_name
        if y.min() == y.max():
            raise InputError(
                f"The response {name} is {y[0]:g} in every row of the sample. Check that column."
            )
        if self.transform == "rank":
            return RankScale.of(y, self.weights)
        scale, fit = self._first_scale(name), None
        if not self.estimated and not isinstance(self.transform, str):
            _require_computable(self.transform, scale, y)
        for _ in range(_TURNS if self.estimated else 0):
            self.profile = LambdaSearch(scale, y, partial(self.kernel.profile, start=fit)).everywhere()
            scale = self.profile.scale
            if self.z is None:
                break
            before, fit = fit, self.kernel.fit(scale.forward(y))
            if before is not None and np.std(self.z @ (fit.alpha - before.alpha)) < _SETTLED:
                break
        return scale, scale.forward(y)

    def _first_scale(self, name: str) -> UnitScale:
        """The scale with the λ that was given, or the one from which the search starts."""
        transform, y = self.transform, self.y
        if transform == "none":
            return UnitScale("none")
        if isinstance(transform, LogShift):
            if transform.lam is not None and y.min() + transform.lam <= 0:
                self.sample.rows.refuse(
                    self.sample.y + transform.lam <= 0,
                    f"{name} + {transform.lam:g}",
                    "is not positive",
                    f"Give sa.LogShift a λ above {0 - y.min():g}, or estimate it with 'log_shift'.",
                )
            return UnitScale("log", shift=float(transform.lam or 0))
        shift = _announced_shift(y, name)
        if isinstance(transform, str) or transform.lam == 0:
            return UnitScale("log", shift=shift)
        if isinstance(transform, Dual):
            return UnitScale("dual", abs(float(transform.lam or 0)), shift)
        # y^λ − 1 would lose the digits of a large y under a negative λ. An intercept absorbs a new unit.
        unit = 1.0 if self.constant is None else float(np.exp(np.log(y + shift).mean()))
        return UnitScale("box_cox", float(transform.lam or 0), shift, unit, CAP * (y.max() + shift) / unit)


def _identifiers(sample: UnitSample, unit_id: Hashable | None) -> pd.Index | None:
    if unit_id is None:
        return None
    ids = label_column(sample.table, unit_id, SOURCE, "unit_id")
    require_unique(ids, f"column {unit_id!r} of the sample", "unit_id must tell all units apart.")
    return ids


def _require_computable(transform: BoxCox | Dual | LogShift, scale: UnitScale, y: Floats) -> None:
    """Refuse a given λ under which the variances would overflow, or the values differ by rounding alone."""
    logs = np.log(y + scale.shift)
    if np.abs(scale.lam) * float(max(abs(logs).max(), np.ptp(logs))) < _LARGEST_LOG:
        t = scale.forward(y)
        if np.ptp(t) > _RESOLUTION * abs(t).max():
            return
    raise InputError(
        f"sa.{type(transform).__name__}({transform.lam:g}) takes the response, which runs from {y.min():g} "
        f"to {y.max():g}, beyond the range or the precision of the computer's numbers. Give a λ nearer to 0, "
        "or leave it out to estimate it."
    )


def _announced_shift(y: Floats, name: str) -> float:
    shift = positive_shift(y)
    if y.min() + shift <= 0:
        raise InputError(
            f"The response {name} is 0 in at least half of the sample, which no transformation makes normal. "
            "Use transform=None or 'rank', or give the shift with sa.LogShift(λ)."
        )
    if shift:
        warn(
            f"The response {name} is not positive in {(y <= 0).sum():,} of {len(y):,} rows, so a shift of "
            f"{shift:.6g} was added before the transformation. The estimates are on the original scale."
        )
    return shift


def _canonical_order(sample: UnitSample, subareas: Subareas | None, ids: pd.Index | None) -> Ints:
    """The rows by their values; like rows by their subarea and identifier."""
    keys = [np.zeros(len(sample.y)) if ids is None else label_ranks(ids)]
    first = np.lexsort(keys if subareas is None else [*keys, subareas.codes])
    weights = None if sample.weights is None else sample.weights[first]
    moved = replace(sample, y=sample.y[first], x=sample.x[first], codes=sample.codes[first], weights=weights)
    if (errors := sample.error_design) is not None:
        moved = replace(moved, error_design=replace(errors, z=errors.z[first]))
    return first[np.argsort(moved.row_ranks())]
