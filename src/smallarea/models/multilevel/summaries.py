"""The parts of a result that come straight from the engine, for any model that is fitted with it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, sici

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import listing
from smallarea.base.notes import warn
from smallarea.models.multilevel.engine import Fit
from smallarea.models.multilevel.hyper import Hyper
from smallarea.models.multilevel.joint import Joint, Posterior
from smallarea.models.multilevel.links import LINKS
from smallarea.models.multilevel.multinomial import Shares, share_posterior
from smallarea.numerics.mixture import bend, bends_for
from smallarea.results.uncertainty import FactoredErrors


@dataclass(frozen=True, eq=False)
class Estimates:
    """The targets on the scale of the response."""

    estimate: Floats
    mse: Floats
    errors: FactoredErrors | None
    predictive: Posterior | Shares

    def interval(self, level: float) -> tuple[Floats, Floats]:
        return self.predictive.quantile((1 - level) / 2), self.predictive.quantile((1 + level) / 2)


def estimates_of(joint: Joint, link: str, index: pd.Index, unbounded: Bools) -> Estimates:
    """Posterior means and variances. `unbounded` marks the targets that have no mean under a log link."""
    posterior = Posterior(joint, link)
    estimate, mse, slope = posterior.moments()
    heavy = np.zeros(len(mse), dtype=bool) if joint.heavy is None else joint.heavy.any(axis=0)
    if link == "log" and (unbounded := unbounded | heavy).any():
        warn(
            "On the log scale an area has no posterior mean if it holds an effect without data. For "
            f"{listing(index[unbounded])} the estimate is the median, and the MSE is its square times the "
            "posterior variance of the logarithm."
        )
        median = posterior.quantile(0.5)
        estimate, slope = (np.where(unbounded, median, values) for values in (estimate, slope))
        mse = np.where(unbounded, median**2 * joint.mixture.variance, mse)
    if np.isinf(LINKS[link].bounds[1]) and joint.df <= 2 and heavy.any():
        warn(
            f"Student's t on {joint.df:g} df has no variance, so the MSE of {listing(index[heavy])} is "
            "infinite. The intervals hold."
        )
        return Estimates(estimate, np.where(heavy, np.inf, mse), None, posterior)
    return Estimates(
        estimate, mse, FactoredErrors(mse, correlated=joint, slope=slope, costly=True), posterior
    )


def shares_of(joint: Joint, categories: int) -> Estimates:
    """The same for the shares of categories, by category and then by area."""
    estimate, mse, shares, linear = share_posterior(joint, categories)
    return Estimates(estimate, mse, FactoredErrors(mse, correlated=linear, costly=True), shares)


def parameter_tables(fit: Fit, level: float) -> tuple[dict[str, float], dict[str, pd.DataFrame]]:
    """The posterior means, and the tables "parameter_posterior" and "prior_posterior".

    A dispersion has no mean, so the reciprocal of that of 1/dispersion stands for it.
    """
    rows, curves = {}, []
    for hyper, z, values in zip(fit.system.hypers, fit.z.T, fit.values().values(), strict=True):
        places, below = coordinate_marginal(fit, z)
        ends = np.interp([(1 - level) / 2, 0.5, (1 + level) / 2], below, places)
        quantiles = np.array([hyper.value(each) for each in ends])
        mean = float(fit.weights @ values)
        spread = float(fit.weights @ (values - mean) ** 2) ** 0.5
        if quantiles[0] > quantiles[2]:
            mean, spread = 1 / float(fit.weights @ (1 / values)), np.inf
        rows[hyper.name] = [mean, spread, *np.sort(quantiles)]
        curves.append(_densities(hyper, places[16:-16], below[16:-16]))
    if not rows:
        return {}, {}
    table = pd.DataFrame(
        list(rows.values()),
        pd.Index(list(rows), name="parameter"),
        ["mean", "sd", "lower", "median", "upper"],
    )
    tables = {"parameter_posterior": table, "prior_posterior": pd.concat(curves, ignore_index=True)}
    return {name: row[0] for name, row in rows.items()}, tables


def coordinate_marginal(fit: Fit, z: Floats) -> tuple[Floats, Floats]:
    """Places along a coordinate `z` of the nodes, and the posterior probability below each.

    It is near a skewed normal with its first three moments. A grid that is fine enough corrects that, in the
    frequencies that it resolves.
    """
    weights, apart, scores = fit.weights, z - fit.weights @ z, np.linspace(-4, 4, 161)
    sd = np.sqrt(weights @ apart**2)
    places = weights @ z + sd * bend(scores, bends_for(np.clip(weights @ apart**3 / sd**3, -2, 2)))
    even, below = np.exp(-(scores**2) / 2), ndtr(scores)
    if fit.step < 1.3:
        steps = sici(3 / (fit.step * sd) * (places[:, None] - np.append(z, places)))[0] / np.pi
        # The correction fades in the tails, where its ripples would be larger than what is there.
        below += np.minimum(60 * below * (1 - below), 1) * (steps @ np.append(weights, -even / even.sum()))
    return places, np.maximum.accumulate(np.clip(below, 0, 1))


def _densities(hyper: Hyper, z: Floats, below: Floats) -> pd.DataFrame:
    """A variance is shown as a standard deviation and a dispersion as 1/√dispersion, as in the priors."""
    name, values = hyper.name, np.array([hyper.value(each) for each in z])
    if values[0] > values[-1]:
        name, values = f"1/sqrt({name})", values**-0.5
    elif name.startswith("sigma2"):
        name, values = name.replace("sigma2", "sigma", 1), np.sqrt(values)
    middles, widths = (z[1:] + z[:-1]) / 2, np.diff(values)
    prior, shown = np.exp([hyper.log_prior(each) for each in middles]) * np.diff(z), widths > 0
    posterior, ends = np.diff(below), np.searchsorted(below, [0.1, 0.9])
    if hyper.proper:  # The skewed normal may have a longer tail than the prior, which no posterior has.
        ratio = posterior / np.maximum(prior, 1e-300)
        ratio[: ends[0]] = np.minimum(ratio[: ends[0]], ratio[ends[0]])
        ratio[ends[1] :] = np.minimum(ratio[ends[1] :], ratio[ends[1]])
        posterior = prior * ratio / (prior @ ratio)
    else:
        prior = prior / prior.sum()
    columns = {"value": values[:-1] + widths / 2, "prior": prior, "posterior": posterior}
    table = pd.DataFrame({"parameter": name, **columns, "proper": hyper.proper})[shown]
    return table.assign(prior=table["prior"] / widths[shown], posterior=table["posterior"] / widths[shown])


def integration_facts(fit: Fit) -> dict[str, str]:
    """The line on convergence, with a warning where the integral over the variances is rough."""
    if fit.error > 0.25:
        warn(
            f"The integral over the variances is rough, with an error of about {fit.error:.0%}, so the "
            "intervals are less accurate than usual. Drop a term that the data say little about."
        )
    nodes = f", with {len(fit.weights):,} nodes" if fit.beta is None else ""
    return {"Convergence": f"reached in {fit.evaluations:,} evaluations{nodes}"}
