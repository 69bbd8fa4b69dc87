"""The unit-level models. A sampled area has from 3 to 20 of its 100 or 1,000 units in the sample."""

import numpy as np
import pandas as pd
from effects import Effects, bym2_covariance, spread_out, stratified_normals
from scipy.special import expit
from world import Draw, World

import smallarea as sa

FORMULA = "y ~ x1 + x2"
BETA = np.array([0, 0.3, 0.2])
SIGMA_U, SIGMA_E = 0.2, 0.5


class NestedWorld(World):
    """The nested error model for the mean of a finite population. Unit arrays have shape (areas, `units`).

    The effects belong to cells, which are the areas unless a subclass has several `subareas` in each.
    """

    parameters = (SIGMA_U**2,)
    units = 100
    subareas = 1

    def __init__(self, size):
        super().__init__(size)
        rng, shape = self.rng, (self.count, self.units)
        counts = np.append(np.round(spread_out(3, 20, size, rng)), np.zeros(self.count - size))
        self.taken = np.arange(self.units) < counts[:, None]
        x1 = 0.5 * rng.standard_normal((self.count, 1)) + rng.standard_normal(shape)
        x2 = rng.random(shape) < rng.uniform(0.2, 0.8, (self.count, 1))
        self.x = np.stack([np.ones(shape), x1, x2], axis=-1)
        area, place = np.indices(shape)
        self.cell = area * self.subareas + place % self.subareas
        self.error_scale, self.effect_scale = self.scales()
        columns = {
            "area": area,
            "subarea": self.cell,
            "unit": area * self.units + place,
            "x1": x1,
            "x2": 1.0 * x2,
        }
        columns |= {"k": self.error_scale, "weight": np.exp(0.5 * rng.standard_normal(shape))}
        self.census = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        self.sample = self.census[self.taken.ravel()]
        means = self.census.groupby("area")[["x1", "x2", "k"]].mean()
        self.means = means.assign(size=self.units, a=self.effect_scale).reset_index()
        self._precision = self._cell_sums(1)
        self.seen_cells = self._precision > 0
        x_means = np.column_stack([self._cell_means(column) for column in self.x[self.taken].T])
        design = np.repeat(self.x.mean(axis=1), self.subareas, axis=0)
        design[self.seen_cells] = x_means
        noise = SIGMA_E**2 / self._precision[self.seen_cells]
        self.effects = Effects(
            self.covariance, self.parameters, self.seen_cells, noise, design, self.subareas
        )

    def scales(self):
        return np.ones((self.count, self.units)), np.ones(self.count)

    def covariance(self, variance):
        return np.diag(variance * self.effect_scale)

    def options(self):
        return {}

    def draw(self, rng):
        t, seen, controls = self.draw_sample(rng)
        outside = ~self.taken
        known = np.bincount(self.sample["area"], t, self.count) + (self.x @ BETA * outside).sum(axis=1)
        rest, errors = outside.sum(axis=1), SIGMA_E**2 * (self.error_scale * outside).sum(axis=1)
        sd = np.sqrt((rest * self.effects.sd) ** 2 + errors)
        truths = stratified_normals(known + rest * self.effects.mean(seen), sd, rng) / self.units
        return Draw(self.sample.assign(y=t), {"mean": truths}, controls)

    def draw_sample(self, rng):
        """The sample's responses, each sampled cell's mean of u + e, and the controls."""
        cell, scale = self.cell[self.taken], self.error_scale[self.taken]
        normals = rng.standard_normal(len(cell))
        residuals = self.effects.draw(rng)[0][cell] + SIGMA_E * np.sqrt(scale) * normals
        seen = self._cell_means(residuals)
        squares = np.sum(residuals**2 / scale) - self._precision[self.seen_cells] @ seen**2
        within = np.full(2, squares / (SIGMA_E**2 * (len(cell) - len(seen))) - 1)
        found = self.effects.controls(seen)
        controls = [found["variance"], within, found["level"], found["coefficients"]]
        return self.x[self.taken] @ BETA + residuals, seen, controls

    def fit(self, data, **options):
        return sa.nested_error(
            FORMULA, data, area="area", means=self.means, size="size", **self.options(), **options
        )

    def _cell_sums(self, values):
        weighted = values / self.error_scale[self.taken]
        return np.bincount(self.cell[self.taken], weighted, self.count * self.subareas)

    def _cell_means(self, values):
        return self._cell_sums(values)[self.seen_cells] / self._precision[self.seen_cells]


class ScaledVariances(NestedWorld):
    """Each of the two variances differs by a factor of up to four between units or areas."""

    def scales(self):
        errors = spread_out(0.5, 2, self.count * self.units, self.rng).reshape(-1, self.units)
        return errors, spread_out(0.5, 2, self.count, self.rng)

    def options(self):
        return {"error_scale": "k", "effect_scale": "a"}


class NestedBym2(NestedWorld):
    parameters = (SIGMA_U**2, 0.5)

    def covariance(self, variance, phi):
        return bym2_covariance(self.adjacency, variance, phi)

    def options(self):
        return {"effects": sa.BYM2(self.graph)}


class CensusWorld(NestedWorld):
    """Log-normal incomes, of which about a fifth are poor. The sampled units are not those of the census."""

    overlaps = False
    censuses = 40

    def inverse(self, t):
        return np.exp(2 + t)

    @property
    def threshold(self):
        return float(self.inverse(np.array(-0.45)))

    def draw(self, rng):
        t, seen, controls = self.draw_sample(rng)
        effects = self.effects.joint_draws(seen, self.censuses, rng)[:, self.cell]
        censuses = self.x @ BETA + effects + SIGMA_E * rng.standard_normal(effects.shape)
        if self.overlaps:
            censuses[:, self.taken] = t
        truths = indicators(self.inverse(censuses), self.threshold)
        return Draw(self.sample.assign(y=self.inverse(t)), truths, controls)

    def fit(self, data, **options):
        census = self.census.drop(columns=["k", "weight"])
        return sa.ebp(FORMULA, data, census, area="area", threshold=self.threshold, workers=1, **options)


class NormalIncomes(CensusWorld):
    def inverse(self, t):
        return 5 + t


class BoxCoxIncomes(CensusWorld):
    """λ = 0.3."""

    def inverse(self, t):
        return np.maximum(1 + 0.3 * t, 1e-6) ** (1 / 0.3)


class DualIncomes(CensusWorld):
    """λ = 0.6."""

    def inverse(self, t):
        return np.exp(np.arcsinh(0.6 * (1 + t)) / 0.6)


class ShiftedIncomes(CensusWorld):
    """log(y + 0.2) is normal."""

    def inverse(self, t):
        return np.exp(2 + t) - 0.2


class SampleInCensus(CensusWorld):
    overlaps = True


class LargeAreas(CensusWorld):
    """The smallest areas whose Gini and quantiles come from the mixture, and not from drawn populations."""

    units = 1000
    censuses = 16

    def draw_sample(self, rng):
        """Inequality is off in all areas alike, by the error in the variance within areas, σ²ₑ + Var x′β.

        The square of that error, to first order and from the regression within areas, is the first control.
        """
        t, seen, controls = super().draw_sample(rng)
        table = self.sample.assign(t=t)[["area", "x1", "x2", "t"]]
        centred = (table - table.groupby("area").transform("mean"))[["x1", "x2", "t"]].to_numpy()
        x, df = centred[:, :2], len(t) - len(seen) - 2
        slopes, squares = np.linalg.lstsq(x, centred[:, 2])[:2]
        gradient = 2 * BETA[1:] * self.x[..., 1:].var(axis=1).mean(axis=0)
        error = squares[0] / df - SIGMA_E**2 + gradient @ (slopes - BETA[1:])
        variance = SIGMA_E**2 * (2 * SIGMA_E**2 / df + gradient @ np.linalg.solve(x.T @ x, gradient))
        return t, seen, [np.full(2, error**2 / variance - 1), *controls]


class TwoFold(CensusWorld):
    """Four subareas in each area. An area with three sampled units has a subarea without any."""

    parameters = (SIGMA_U**2, 0.15**2)
    subareas = 4

    def covariance(self, variance, subarea_variance):
        return np.kron(np.eye(self.count), variance + subarea_variance * np.eye(self.subareas))


def indicators(y, threshold):
    """The indicators of the incomes along the last axis."""
    y, count = np.sort(y, axis=-1), y.shape[-1]
    tenth, fifth = count // 10, count // 5
    return {
        "mean": y.mean(axis=-1),
        "head_count": (y < threshold).mean(axis=-1),
        "poverty_gap": np.maximum(1 - y / threshold, 0).mean(axis=-1),
        "gini": y @ (2 * np.arange(count) + 1) / (count * y.sum(axis=-1)) - 1,
        "quantile_10": y[..., tenth - 1 : tenth + 1].mean(axis=-1),
        "quintile_share": y[..., -fifth:].sum(axis=-1) / y[..., :fifth].sum(axis=-1),
    }


class Binomial(World):
    """A prevalence of about 20%, in five age groups. A sampled area has from 10 to 60 units in the sample."""

    parameters = (0.25,)
    AGES = np.linspace(-1, 1, 5)
    DRAWS = 100

    def __init__(self, size):
        super().__init__(size)
        self.shares = self.rng.dirichlet(np.full(5, 10), self.count)
        self.counts = np.zeros(self.shares.shape, dtype=int)
        sizes = np.round(spread_out(10, 60, size, self.rng)).astype(int)
        self.counts[:size] = self.rng.multinomial(sizes, self.shares[:size])
        self.logits = -1.5 + 0.6 * self.AGES
        cells = {"area": np.repeat(self.index, 5), "age": np.tile(self.AGES, self.count)}
        self.census = pd.DataFrame({**cells, "units": 10_000 * self.shares.ravel()})
        self.sample = self.census.loc[self.census.index.repeat(self.counts.ravel()), ["area", "age"]]
        # The normal approximation only scales the sampler's steps and weights the controls.
        self._weights = weights = self.counts @ (expit(self.logits) * expit(-self.logits))
        self.effects = Effects(
            self.covariance, self.parameters, self.sampled, 1 / weights[:size], np.ones((self.count, 1))
        )
        self._precision = np.linalg.inv(self.effects.covariance)
        self._spread = np.linalg.inv(self._precision + np.diag(weights))
        self._root = np.linalg.cholesky(self._spread)
        self._forms = [self._precision @ slope @ self._precision for slope in self.effects.slopes]
        self._diagonals = [np.vecdot(self._spread @ form, self._spread) for form in self._forms]

    def covariance(self, variance):
        return variance * np.eye(self.count)

    def options(self):
        return {}

    def draw(self, rng):
        effects, area = self.effects.draw(rng)[0], self.sample["area"].to_numpy()
        y = rng.random(len(area)) < expit(self.logits + effects[:, None]).ravel()[self.sample.index]
        cases = np.bincount(area, y, self.count)
        draws = self._posterior_draws(effects, cases, rng)
        truths = (expit(self.logits + draws[..., None]) * self.shares).sum(axis=-1)
        controls = self._controls(draws, cases)
        return Draw(self.sample.assign(y=1 * y).reset_index(drop=True), {"mean": truths}, controls)

    def fit(self, data, **options):
        options |= self.options()
        return sa.nested_error(
            "y ~ age", data, area="area", census=self.census, size="units", family="binomial", **options
        )

    def _controls(self, draws, cases):
        """The score of the data is the posterior mean of that of the effects, tr(P(uu′ − G))/2 (Fisher).

        With z one Newton step from u at the fixed curvature S⁻¹ = G⁻¹ + W₀, Stein's identity lets
        zz′ + S − S(W(u) − W₀)S stand for uu′. That hardly varies between draws.
        """
        p = expit(self.logits + draws[..., None])
        slopes = cases - (self.counts * p).sum(axis=-1) - draws @ self._precision
        z, rest = draws + slopes @ self._spread, self._spread - self.effects.covariance
        excess = (self.counts * p * (1 - p)).sum(axis=-1).mean(axis=0) - self._weights
        scores = [
            np.vecdot(z @ form, z).mean() + np.vdot(form, rest) - diagonal @ excess
            for form, diagonal in zip(self._forms, self._diagonals, strict=True)
        ]
        return [self.effects.directions @ scores, np.full(2, (z @ self._precision).mean())]

    def _posterior_draws(self, effects, cases, rng, step=0.3):
        """Hamiltonian Monte Carlo. It starts at the true effects, so every draw has the exact posterior."""

        def energy(u, momentum):
            fit = cases @ u - np.sum(self.counts * np.logaddexp(0, self.logits + u[:, None]))
            return (u @ self._precision @ u + momentum @ momentum) / 2 - fit

        def force(u):
            expected = (self.counts * expit(self.logits + u[:, None])).sum(axis=1)
            return (cases - expected - self._precision @ u) @ self._root

        draws = np.empty((self.DRAWS, self.count))
        for draw in draws:
            u, momentum = effects, rng.standard_normal(self.count)
            start = energy(u, momentum)
            for _ in range(5):
                u = u + self._root @ (step / 2 * momentum)
                momentum = momentum + step * force(u)
                u = u + self._root @ (step / 2 * momentum)
            if energy(u, momentum) - start < rng.exponential():
                effects = u
            draw[:] = effects
        return draws


class BinomialBym2(Binomial):
    parameters = (0.25, 0.5)

    def covariance(self, variance, phi):
        return bym2_covariance(self.adjacency, variance, phi)

    def options(self):
        return {"effects": sa.BYM2(self.graph)}
