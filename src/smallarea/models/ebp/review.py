"""What the user of `ebp` should know about a fit, and need not stop for."""

from collections.abc import Sequence

import numpy as np

from smallarea.base.errors import counted, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.model import CAP, Model
from smallarea.models.ebp.ranks import RankScale
from smallarea.models.nested_error.twofold import TwoFoldFit

_OVERSTATED = 0.1  # an MSE that is too large by this share is reported
_TIED = 0.15  # and so is this share of the weight on one value, under the rank transformation


def review_fit(model: Model, indicators: Sequence[Indicator]) -> None:
    """Warn of estimates at a bound, and of expected values that exist only thanks to the cap."""
    fit, scale = model.fit, model.scale
    if fit.sigma2_u == 0:
        warn(
            "The variance of the area effects was estimated at zero, so areas get no effects of their own "
            "and the MSE may be too small."
        )
    if isinstance(fit, TwoFoldFit) and fit.sigma2_subarea == 0:
        warn("The variance of the subarea effects was estimated at zero, so the subareas add nothing.")
    if model.profile is not None and model.profile.at_end:
        warn(
            "λ was estimated at an end of the range that was searched: no transformation of this family fits "
            "well. See tables['lambda_profile'], and try another transformation or none."
        )
    unbounded = [i.name for i in indicators if not (i.needs_threshold or i.kind == "quantile")]
    if isinstance(scale, RankScale):
        values, place = np.unique(model.y, return_inverse=True)
        if (shares := np.bincount(place, model.weights) / model.weights.sum()).max() > max(
            _TIED, 2 / len(place)
        ):
            warn(
                f"{shares.max():.0%} of the sample has the same response, {values[shares.argmax()]:g}. Ranks "
                "cannot make that normal, so the estimates may be biased."
            )
    elif scale.family == "box_cox" and scale.lam < 0 and unbounded:
        warn(
            f"λ = {scale.lam:.3g} is negative, so the model's mean is infinite. For {listing(unbounded)} a "
            f"unit's value was capped at {scale.cap * scale.unit - scale.shift:.4g}, {CAP} times the largest "
            "in the sample. transform='log' needs no cap."
        )


def review_overlap(model: Model, places: Geography) -> None:
    """Warn where it matters that the bootstrap draws the sample apart from the census.

    For an area's mean, with a share f of its units in the sample, that MSE is proportional to γ + f. If the
    sampled units are among the census rows, their errors are shared, which takes off 2γf.
    """
    found = places.matched >= 0
    counts, gamma = model.sample.counts[found], model.fit.gamma[found]
    units = np.maximum(np.bincount(places.area, places.units)[places.matched[found]], counts)
    shared = 2 * gamma * counts / units
    if (much := shared > _OVERSTATED * (gamma + counts / units - shared)).any():
        warn(
            f"The sample holds {counts[much].sum() / units[much].sum():.0%} of the units in "
            f"{counted(int(much.sum()), 'area')}: {listing(model.sample.labels[found][much], most=3)}. If "
            f"these units are among the census rows, the MSE there is over {_OVERSTATED:.0%} too large, "
            "because the bootstrap takes them as separate. Link them with unit_id= if you can."
        )
