"""Link functions, and the mean of an inverse link over effects that are integrated out."""

from functools import cache

import numpy as np
from scipy.special import expit, logit, ndtri

from smallarea.base.arrays import Floats
from smallarea.numerics.hermite import normal_rule
from smallarea.numerics.scales import ArcsinScale


class Link:
    """The identity, and what other links offer."""

    bounds = (-np.inf, np.inf)

    def forward(self, y: Floats) -> Floats:
        return y

    def inverse(self, t: Floats) -> Floats:
        return t

    def parts(self, eta: Floats, variance: Floats | None) -> Floats:
        """For K predictors (K, cells), K + 1 positive parts, averaged over normal noise of this `variance`.

        Summed over an area's cells, the logarithms of their ratios to the first are the link of its mean.
        A further row of `variance` is that of the first part's own noise.
        """
        raise NotImplementedError("This link has no mean over several cells but a linear one.")


class LogLink(Link):
    bounds = (0.0, np.inf)

    def forward(self, y: Floats) -> Floats:
        return np.log(y)

    def inverse(self, t: Floats) -> Floats:
        return np.exp(np.minimum(t, 200))

    def parts(self, eta: Floats, variance: Floats | None) -> Floats:
        return np.vstack([np.ones(eta.shape), self.inverse(eta if variance is None else eta + variance / 2)])


class LogitLink(Link):
    """With several predictors, each is the log odds of a category against the first."""

    bounds = (0.0, 1.0)

    def forward(self, y: Floats) -> Floats:
        return logit(y)

    def inverse(self, t: Floats) -> Floats:
        return expit(t)

    def parts(self, eta: Floats, variance: Floats | None) -> Floats:
        odds = np.exp(np.clip(eta, -200, 200))
        if variance is None:
            first = 1 / (1 + odds.sum(axis=0))
            return np.vstack([first, odds * first])
        if len(eta) == 1:
            nodes, weights = normal_rule(int(np.clip(5 + 6 * variance.max(), 5, 61)))
        else:
            nodes, weights = balanced_normals(128, len(variance)), np.full(128, 1 / 128)
        total, sd = np.zeros((len(eta) + 1, eta.shape[1])), np.sqrt(variance)
        for node, weight in zip(nodes, weights, strict=True):
            noise = sd * np.reshape(node, (-1, 1))
            moved = odds * np.exp(noise if len(noise) == len(eta) else noise[:-1] - noise[-1])
            first = weight / (1 + moved.sum(axis=0))
            total[0] += first
            total[1:] += moved * first
        return total


class ArcsinLink(Link):
    """For targets of one cell each, as `fay_herriot` has them."""

    bounds = (0.0, 1.0)

    def forward(self, y: Floats) -> Floats:
        return ArcsinScale().forward(y)

    def inverse(self, t: Floats) -> Floats:
        return ArcsinScale().inverse(t)


LINKS = {"identity": Link(), "log": LogLink(), "logit": LogitLink(), "arcsin": ArcsinLink()}


@cache
def balanced_normals(count: int, dimension: int) -> Floats:
    """Evenly spread points in opposite pairs, with the first three moments of a standard normal exactly.

    They come from the additive recurrence of the generalised golden ratio.
    """
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    uniform = (0.5 + np.outer(np.arange(1, count // 2 + 1), ratio ** -np.arange(1.0, dimension + 1))) % 1
    half = ndtri((uniform.argsort(axis=0).argsort(axis=0) + 0.5) / len(uniform))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = np.sqrt(len(half)) * left @ right
    return np.vstack([half, -half])
