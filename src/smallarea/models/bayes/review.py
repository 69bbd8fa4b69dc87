"""Notes on priors that are at odds with the data."""

import numpy as np
from scipy.special import chdtri

from smallarea.base.notes import warn
from smallarea.inputs.options import ScaledInvChi2
from smallarea.models.bayes.hierarchy import Hierarchy
from smallarea.models.multilevel.priors import VariancePrior
from smallarea.numerics.quadratic import Quadratic

_CONFLICT = 4.5  # a fall in the log-likelihood that is worth three standard deviations


def review_variance_prior(prior: VariancePrior, top: tuple[float, float], best: tuple[float, float]) -> None:
    """From the log-likelihood and the log variance, at the posterior's `top` and at the `best` found."""
    if best[0] - top[0] > _CONFLICT and abs(gap := best[1] - top[1]) > 0.2:
        side, change = ("larger", "Raise") if gap > 0 else ("smaller", "Lower")
        warn(
            f"The prior ({prior.description}) is at odds with the data, which point to a variance of the "
            f"area effects about {np.exp(abs(gap)):.2g} times {side} than the posterior's. {change} the "
            "prior's scale, unless that is what you know; it is on the scale of the fit."
        )


def review_coefficient_prior(prior: Quadratic, added: float) -> None:
    """From the sum of squares that the prior has `added` to the data's."""
    if added > chdtri(len(prior.root), 1e-3):
        warn(
            f"The prior of the coefficients is at odds with the data (χ² = {added:.3g} on {len(prior.root)} "
            "df). Check the order and the units of sa.Normal's mean, or lower its precision."
        )


def review_error_prior(model: Hierarchy, error: ScaledInvChi2 | None) -> None:
    df = model.within_df
    if error is not None and df >= 3 and error.df >= 1 and not 0.01 < model.rss / df / error.scale < 100:
        warn(
            f"The scale of the prior on the unit variance, {error.scale:.3g}, is far from the variance "
            f"within areas, about {model.rss / df:.3g}. It is a variance in the units of the response: "
            "change sa.ScaledInvChi2's scale."
        )
