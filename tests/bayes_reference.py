"""Simulated data, and posteriors computed the slow way: dense matrices on fine, even grids."""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp

import smallarea as sa


def labels(count):
    return pd.Index([f"a{i:02d}" for i in range(count)], name="area")


def adjacency():
    """A 3 × 4 grid, a chain of 4, a pair and an island: 19 areas."""
    cells = np.arange(12).reshape(3, 4)
    pairs = [
        *zip(cells[:, 1:].flat, cells[:, :-1].flat, strict=True),
        *zip(cells[1:].flat, cells[:-1].flat, strict=True),
    ]
    matrix = np.zeros((19, 19))
    for i, j in [*pairs, (12, 13), (13, 14), (14, 15), (16, 17)]:
        matrix[i, j] = matrix[j, i] = 1
    return matrix


def graph():
    return sa.Graph.from_matrix(adjacency(), areas=labels(19))


def dense_structure(matrix):
    structure = np.eye(len(matrix))
    parts = connected_components(matrix)[1]
    for part in np.flatnonzero(np.bincount(parts) > 1):
        block = np.ix_(parts == part, parts == part)
        inverse = np.linalg.pinv(np.diag(matrix[block].sum(axis=1)) - matrix[block], rcond=1e-10)
        structure[block] = inverse / stats.gmean(np.diag(inverse))
    return structure


def mixing_prior(structure, u=0.5, alpha=2 / 3, step=0.5):
    """Values of φ, and their prior probabilities."""
    values = np.maximum(np.linalg.eigvalsh(structure), 0) - 1

    def distance(phi):
        return np.sqrt((phi * values - np.log1p(phi * values)).sum())

    edges = np.arange(-9, 12.01, step)
    rate = -np.log(1 - alpha) / distance(u)
    below = -np.expm1(-rate * np.array([0, *map(distance, expit(edges[1:]))]))
    return expit(edges[1:] - step / 2), np.diff(below) / below[-1]


def pc_log_density(log_variance, u, alpha=0.01):
    pull = -np.log(alpha) / u * np.exp(log_variance / 2)
    return np.log(pull / 2) - pull


def area_table(count=19, seed=1, unsampled=(3, 16)):
    rng = np.random.default_rng(seed)
    x, psi = rng.normal(size=count), rng.uniform(0.2, 1.2, count)
    y = 8 + 0.7 * x + rng.normal(size=count) + np.sqrt(psi) * rng.normal(size=count)
    table = pd.DataFrame({"area": labels(count), "x": x, "y": y, "psi": psi})
    table.loc[list(unsampled), ["y", "psi"]] = np.nan
    return table


class DensePosterior:
    """y = Xβ + Zb + e, and the targets Tβ + b. `cases` yields (log weight, G, Var e, precision of β)."""

    def __init__(self, x, z, y, targets, cases, mean=None):
        p = x.shape[1]
        mean = (np.zeros(p) if mean is None else mean)[:, None]
        logs, g, noise, precision = map(np.array, zip(*cases, strict=True))
        total = z @ g @ z.T + noise[:, None] * np.eye(len(y))
        inverse = np.linalg.inv(total)
        q = np.linalg.inv(x.T @ inverse @ x + precision)
        beta = q @ (x.T @ inverse @ y[:, None] + precision @ mean)
        r, smoother = y[:, None] - x @ beta, g @ z.T @ inverse
        values = np.linalg.eigvalsh(precision)
        proper = np.log(np.where(values > 1e-12, values, 2 * np.pi) / (2 * np.pi)).sum(axis=1)
        logdet = np.linalg.slogdet(q)[1] - np.linalg.slogdet(total)[1] + proper
        squares = r.mT @ inverse @ r + (beta - mean).mT @ precision @ (beta - mean)
        logs += (logdet - squares.ravel() - (len(y) - p) * np.log(2 * np.pi)) / 2
        d = targets - smoother @ x
        self.means = (targets @ beta + smoother @ r)[..., 0]
        self.covariances = d @ q @ d.mT + g - smoother @ z @ g
        self.betas, self.beta_covariances = beta[..., 0], q
        self.log_integral = logsumexp(logs)
        self.weights = np.exp(logs - self.log_integral)
        self.mean = self.weights @ self.means
        apart = self.means - self.mean
        self.covariance = np.tensordot(self.weights, self.covariances, 1) + (apart.T * self.weights) @ apart
        self.sds = np.sqrt(np.einsum("kii->ki", self.covariances))

    def below(self, values):
        return self.weights @ stats.norm.cdf(values, self.means, self.sds)


def binary_sample(seed, areas, size, intercept, slope, sd, share=0.5):
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(areas), size)
    x = (rng.random(len(codes)) < share) * 1.0
    y = rng.random(len(codes)) < expit(intercept + slope * x + sd * rng.normal(size=areas)[codes])
    return pd.DataFrame({"area": labels(areas)[codes], "x": x, "y": y * 1})


def exact_logistic(sample, shares, u, points=21):
    """The posterior of y ~ x, for x of 0 and 1, by brute force. `shares` of each area have x = 1.

    Gives each area's mean and sd, its distribution function, E σ² and the log evidence.
    """
    cells = (
        sample.groupby(["area", "x"])["y"]
        .agg(["sum", "size"])
        .unstack(fill_value=0)
        .reindex(shares.index, fill_value=0)
    )
    cases, trials = cells["sum"].to_numpy(), cells["size"].to_numpy()
    z = np.linspace(-6, 6, 97)
    normal = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

    def likelihood(beta, sd):
        eta = beta[..., None] + sd * z
        logs = cases @ eta - trials @ np.logaddexp(0, eta)
        return np.exp(logs) * normal, expit(eta)

    logs, rows = np.arange(-12, 5.5, 0.5), []
    for log_variance in logs:
        sd = np.exp(log_variance / 2)
        found = optimize.minimize(
            lambda beta, sd=sd: -np.log(likelihood(beta, sd)[0].sum(axis=-1)).sum(), [-1, -1]
        )
        steps = np.linspace(-7.5, 7.5, points)
        root = np.linalg.cholesky(found.hess_inv)
        joint, p = likelihood(found.x + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) @ root.T, sd)
        volume = np.log(0.5 * np.linalg.det(root) * (steps[1] - steps[0]) ** 2)
        each = joint.sum(axis=-1) + 1e-300
        weight = np.exp(np.log(each).sum(axis=1) + volume + pc_log_density(log_variance, u))
        target = np.column_stack([1 - shares, shares]) @ p
        rows.append(
            (weight.sum(), (joint * (weight[:, None] / each)[..., None]).astype("f8"), target.astype("f4"))
        )
    total = sum(row[0] for row in rows)

    def expect(function):
        return sum((mass * function(target)).sum(axis=(0, 2)) for _, mass, target in rows) / total

    mean = expect(lambda target: target)
    return {
        "mean": mean,
        "sd": np.sqrt(expect(np.square) - mean**2),
        "below": lambda values: expect(lambda target: target < np.asarray(values)[:, None]),
        "sigma2_u": np.exp(logs) @ [row[0] for row in rows] / total,
        "log_evidence": np.log(total),
    }


def tempered_sample(log_likelihood, dimension, particles, seed=0):
    """Sequential Monte Carlo from a standard normal prior: equally weighted draws, and the log evidence."""
    rng, log_evidence = np.random.default_rng(seed), 0.0
    z = rng.normal(size=(particles, dimension))
    logs, powers = log_likelihood(z), np.linspace(0, 1, 9) ** 2
    for power, rise in zip(powers[1:], np.diff(powers), strict=True):
        total = logsumexp(rise * logs)
        log_evidence += total - np.log(particles)
        kept = np.searchsorted(
            np.cumsum(np.exp(rise * logs - total)), (np.arange(particles) + 0.5) / particles
        )
        z, logs = z[kept], logs[kept]
        for _ in range(120 if power == 1 else 12):
            proposed = np.sqrt(0.84) * z + 0.4 * rng.normal(size=z.shape)
            new = log_likelihood(proposed)
            taken = np.log(rng.random(particles)) < power * (new - logs)
            z[taken], logs[taken] = proposed[taken], new[taken]
    return z, log_evidence
