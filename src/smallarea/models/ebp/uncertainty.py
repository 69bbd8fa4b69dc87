"""From the replicates' errors to the MSE, the intervals and the covariance between areas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from smallarea.base.arrays import Floats, Ints
from smallarea.base.indicator import Indicator
from smallarea.base.kinds import kind
from smallarea.models.ebp.domain import blocks
from smallarea.models.ebp.layout import Cells
from smallarea.models.ebp.model import Parameters
from smallarea.models.ebp.ranks import STEPS, RankScale, Scale
from smallarea.models.ebp.scan import combine
from smallarea.numerics.indicators import ratio
from smallarea.numerics.kernel import Normals
from smallarea.numerics.resampling import pivot_interval
from smallarea.results.uncertainty import FactoredErrors

Map = Callable[[Floats], Floats]


def mean_square(errors: Floats) -> Floats:
    """The mean of the squares along the first axis, leaving out those that are not defined."""
    defined = np.isfinite(errors)
    return ratio(np.square(errors).sum(axis=0, where=defined), defined.sum(axis=0))


def indicator_bounds(indicator: Indicator, scale: Scale) -> tuple[float, float]:
    """The values that an indicator can take under the model."""
    lowest = float(scale.lowest)
    if indicator.is_share:
        is_count = indicator.needs_threshold and indicator.power == 0
        return 0.0, 1.0 if is_count or lowest >= 0 else np.inf
    if indicator.kind == "own":
        return -np.inf, np.inf
    if indicator.kind == "total":
        return 0.0 if lowest >= 0 else -np.inf, np.inf
    return 0.0 if indicator.kind == "quintile_share" else lowest, np.inf


def interval(
    indicator: Indicator,
    scale: Scale,
    estimate: Floats,
    predicted: Floats,
    true: Floats,
    spreads: Floats,
    level: float,
) -> tuple[Floats, Floats]:
    """The bootstrap interval, on a scale where the indicator's errors are about as large at any value.

    `spreads` (1 + B, groups) is √G for the fit and for each replicate. Dividing by it carries the error in
    the variances into the interval (Chatterjee, Lahiri and Li 2008). Measures of inequality hardly
    depend on the effects, and are not divided. Too few replicates for quantiles give Student's interval.
    """
    forward, back = _link(indicator, scale)
    if not (indicator.is_average or indicator.kind == "quantile"):
        spreads = np.ones(spreads.shape)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        centre, errors = forward(estimate), forward(predicted) - forward(true)
        reach = stdtrit(len(errors), (1 + level) / 2) * np.sqrt(mean_square(errors))
        low, high = centre - reach, centre + reach
        if (ends := pivot_interval(centre, spreads[0], errors / spreads[1:], level)) is not None:
            placed = np.isfinite(ends).all(axis=0)
            low, high = np.where(placed, ends[0], low), np.where(placed, ends[1], high)
        return np.minimum(back(low), estimate), np.maximum(back(high), estimate)


def _link(indicator: Indicator, scale: Scale) -> tuple[Map, Map]:
    if indicator.is_share and indicator_bounds(indicator, scale)[1] == 1:
        return lambda p: np.arcsin(np.sqrt(np.clip(p, 0, 1))), lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2
    if indicator.is_share:
        return lambda p: np.sqrt(np.maximum(p, 0)), lambda t: np.maximum(t, 0) ** 2
    if indicator.kind == "quintile_share":
        return np.log1p, lambda t: np.expm1(np.maximum(t, 0))  # among very few units the share can be 0
    if isinstance(scale, RankScale) and indicator.kind != "own" and scale.lowest == 0:
        return lambda y: np.sqrt(np.maximum(y, 0)), lambda t: np.maximum(t, 0) ** 2
    if isinstance(scale, RankScale) or indicator.kind == "own":
        return np.asarray, np.asarray
    return scale.forward, scale.inverse


def relative_variance(fits: Parameters, cells: Cells, group: Ints, masses: Floats) -> Floats:
    """Var(Σ w T(y) | sample)/σ²ₑ by the cells' `group`, shape (B, groups). `masses` are an outcome's."""
    merged, (own, area, _) = combine([group, cells.area, cells.subarea])
    first, mass = np.unique(merged, return_index=True)[1], np.bincount(merged, masses[0])
    areas, subareas = cells.sampled_area[first], cells.sampled_subarea[first]
    groups = np.flatnonzero(np.diff(own, prepend=-1))
    parts = np.flatnonzero(np.diff(own, prepend=-1) | np.diff(area, prepend=-1))
    variance = np.empty((len(fits), len(groups)))
    for block in blocks(len(fits), len(mass)):
        effects = (fits.subarea_sd[block, subareas] * mass) ** 2
        shared = fits.effect_sd[block, areas] * fits.subarea_rest[block, subareas] * mass
        effects[:, parts] += np.add.reduceat(shared, parts, axis=1) ** 2
        variance[block] = np.add.reduceat(effects, groups, axis=1)
    return variance / fits.sigma_e[:, None] ** 2 + np.bincount(group, masses[1])


@kind("sparse-root")
@dataclass(frozen=True, eq=False)
class BlockCovariance:
    """C = LL′ for a sparse square L."""

    root: sparse.csr_array

    def diagonal(self) -> Floats:
        return np.asarray(self.root.multiply(self.root).sum(axis=1)).ravel()

    def times(self, columns: Floats) -> Floats:
        return self.root @ (self.root.T @ columns)

    def sample(self, normals: Normals) -> Floats:
        return (self.root @ normals.cells().T).T


def error_covariance(errors: Floats, fits: Parameters, linked: Ints) -> FactoredErrors:
    """The covariance of errors (B, K, groups), in the order of the result's rows.

    Groups that share no area are related through the estimated parameters alone, so that part is a
    regression of the errors on them. What remains is kept within the groups that are `linked`. The
    plain covariance of the replicates would instead add noise to every pair of groups.
    """
    count, kinds, _ = errors.shape
    flat = errors.reshape(count, -1)
    mse = mean_square(flat)
    rest = np.where(np.isfinite(flat), flat, 0)
    rest /= np.sqrt(count)
    basis = _parameter_basis(fits)
    factor = rest.T @ basis
    rest -= basis @ factor.T
    block = np.tile(linked, kinds)
    return FactoredErrors(mse, factor, BlockCovariance(_block_root(rest, block)))


def _parameter_basis(fits: Parameters) -> Floats:
    """Orthonormal columns that span the replicates' centred parameters, shape (B, k)."""
    spreads, scale = [fits.sigma_e, fits.effect_sd[:, -1], fits.subarea_sd[:, -1]], fits.scale.numbers
    if isinstance(fits.scale, RankScale):
        scale = scale[:, STEPS // 4 : 3 * STEPS // 4 + 1 : STEPS // 12]
    values = np.column_stack([fits.delta, *spreads, scale, fits.alpha_delta])
    values = values[:, np.ptp(values, axis=0) > 0]
    q, r = np.linalg.qr(values - values.mean(axis=0))
    return (q * np.where(np.diag(r) < 0, -1, 1))[:, : len(values) - 1]


def _block_root(rest: Floats, block: Ints) -> sparse.csr_array:
    """L with LL′ equal to the cross-product of the columns of `rest` within blocks, and zero between them."""
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    starts = np.cumsum(sizes) - sizes
    root = sparse.csr_array((len(block), len(block)))
    for size in np.unique(sizes[sizes > 0]):
        members = order[starts[sizes == size, None] + np.arange(size)]
        r = np.asarray(np.linalg.qr(rest.T[members].transpose(0, 2, 1), mode="r"))
        r *= np.where(np.einsum("bii->bi", r[:, :, : r.shape[1]]) < 0, -1, 1)[:, :, None]
        i, j = np.triu_indices(r.shape[1], m=size)
        root += sparse.csr_array(
            (r[:, i, j].ravel(), (members[:, j].ravel(), members[:, i].ravel())), root.shape
        )
    return root
