"""The area-level models. Each has two covariates, and sampling variances from a third to three times σ²ᵤ."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from effects import Effects, ar1_covariance, bym2_covariance, sar_covariance, spread_out, stratified_normals
from scipy.special import expit
from world import Draw, World

import smallarea as sa

FORMULA = "y ~ x1 + x2"
BETA = np.array([0, 1, 0.5])


class AreaWorld(World):
    """Independent effects. A subclass with `slots` cells in each area orders them by area."""

    parameters = (1.0,)
    slots = 1

    def __init__(self, size):
        super().__init__(size)
        self.sampled = np.repeat(self.sampled, self.slots)
        cells = len(self.sampled)
        self.x = np.column_stack([np.ones(cells), self.rng.standard_normal((cells, 2))])
        self.psi = np.repeat(spread_out(1 / 3, 3, size, self.rng), self.slots)
        area, slot = np.divmod(np.arange(cells), self.slots)
        self.table = pd.DataFrame({"area": area, "slot": slot, "x1": self.x[:, 1], "x2": self.x[:, 2]})
        self.effects = Effects(self.covariance, self.parameters, self.sampled, self.noise(), self.design())

    def covariance(self, variance):
        return variance * np.eye(self.count)

    def noise(self):
        return self.psi

    def design(self):
        return self.x

    def options(self):
        """The arguments that describe this model."""
        return {}

    def draw(self, rng):
        effects, errors = self.effects.draw(rng)
        seen, synthetic = effects[self.sampled] + errors, self.x @ BETA
        data = self.table.assign(y=self.padded(synthetic[self.sampled] + seen), psi=self.padded(self.psi))
        truths = stratified_normals(synthetic + self.effects.mean(seen), self.effects.sd, rng)
        tuned = {
            "robust": partial(self.effects.robust_control, seen),
            "prasad_rao": partial(self.effects.moment_control, seen),
        }
        return Draw(data, {"mean": truths}, list(self.effects.controls(seen).values()), tuned)

    def fit(self, data, **options):
        return sa.fay_herriot(FORMULA, data, area="area", **{"variance": "psi", **self.options(), **options})

    def padded(self, values):
        whole = np.full(len(self.sampled), np.nan)
        whole[self.sampled] = values
        return whole


class WeakEffects(AreaWorld):
    parameters = (0.2,)


class EstimatedVariances(AreaWorld):
    """The variances that the user has are ψχ²/ν."""

    DF = 9

    def draw(self, rng):
        made, factors = super().draw(rng), rng.chisquare(self.DF, len(self.psi)) / self.DF
        data = made.data.assign(psi=self.padded(self.psi * factors))
        excess = np.full(2, np.mean((factors - 1) * self.psi / (1 + self.psi) ** 2))
        return replace(made, data=data, controls=[*made.controls, excess])


class SmoothedVariances(EstimatedVariances):
    """They are smoothed on the sample sizes, to which ψ is inversely proportional."""

    def fit(self, data, **options):
        table = data.assign(n=self.padded(10 / self.psi)).dropna()
        smoothed = sa.smooth_variances("psi ~ log(n)", table, area="area")
        return super().fit(data, variance=smoothed, **options)


class NoisyCovariate(AreaWorld):
    """x1 is measured with an error whose variance runs from 0.1 to 0.4."""

    def __init__(self, size):
        super().__init__(size)
        self.table["x1_variance"] = self.variances = spread_out(0.1, 0.4, self.count, self.rng)

    def draw(self, rng):
        made, noise = super().draw(rng), np.sqrt(self.variances) * rng.standard_normal(self.count)
        # The errors add to the scatter about the regression, in the fit and in the predictions.
        added = noise**2 - self.variances - 2 * noise * np.nan_to_num(made.data["y"] - self.x @ BETA)
        extra = [np.full(2, added[group].mean()) for group in (self.sampled, ~self.sampled)]
        return Draw(made.data.assign(x1=self.x[:, 1] + noise), made.truths, [*made.controls, *extra])

    def options(self):
        return {"method": sa.MeasurementError({"x1": "x1_variance"})}


class Transformed(AreaWorld):
    """The model holds for centre + unit × y, and the user sees `inverse` of that, with the delta variance."""

    centre, unit = 0.0, 1.0

    def draw(self, rng):
        made = super().draw(rng)
        y = self.inverse(self.centre + self.unit * made.data["y"])
        psi = self.unit**2 * made.data["psi"]
        data = made.data.assign(y=y, psi=psi * self.slope(y) ** 2, n_eff=1 / (4 * psi))
        return Draw(
            data, {"mean": self.inverse(self.centre + self.unit * made.truths["mean"])}, made.controls
        )


class LogWorld(Transformed):
    centre, unit = 7.0, 0.2
    inverse = staticmethod(np.exp)

    def slope(self, y):
        return y


class LogitWorld(Transformed):
    centre, unit = -1.4, 0.35
    inverse = staticmethod(expit)

    def slope(self, y):
        return y * (1 - y)


class ArcsinWorld(Transformed):
    """Shares around 0.23, with effective sample sizes from 17 to 153."""

    centre, unit = 0.5, 0.07

    def inverse(self, t):
        return np.sin(np.clip(t, 0, np.pi / 2)) ** 2

    def slope(self, y):
        return 2 * np.sqrt(y * (1 - y))

    def options(self):
        return {"variance": None}


class Spatial(AreaWorld):
    parameters = (1.0, 0.6)

    def covariance(self, variance, rho):
        return sar_covariance(self.adjacency, variance, rho)

    def options(self):
        return {"effects": sa.SAR(self.graph)}


class Bym2(AreaWorld):
    parameters = (1.0, 0.5)

    def covariance(self, variance, phi):
        return bym2_covariance(self.adjacency, variance, phi)

    def options(self):
        return {"effects": sa.BYM2(self.graph), "method": "bayes"}


class RaoYu(AreaWorld):
    """Four periods. An area has direct estimates for all of them or for none."""

    parameters = (0.5, 0.5, 0.5)
    slots = 4

    def __init__(self, size):
        super().__init__(size)
        self.index = pd.MultiIndex.from_frame(self.table[["area", "slot"]])

    def covariance(self, variance, series_variance, rho_t):
        return self.over_time(variance * np.eye(self.count), series_variance, rho_t)

    def over_time(self, lasting, variance, rho):
        series = ar1_covariance(self.slots, variance, rho)
        return np.kron(lasting, np.ones(series.shape)) + np.kron(np.eye(self.count), series)

    def options(self):
        return {"time": sa.AR1("slot")}


class IndependentPeriods(RaoYu):
    parameters = (0.5, 0.5)

    def covariance(self, variance, series_variance):
        return super().covariance(variance, series_variance, 0.0)

    def options(self):
        return {"time": sa.Independent("slot")}


class SpaceTime(RaoYu):
    parameters = (0.5, 0.6, 0.5, 0.5)

    def covariance(self, variance, rho, series_variance, rho_t):
        return self.over_time(sar_covariance(self.adjacency, variance, rho), series_variance, rho_t)

    def options(self):
        return {"effects": sa.SAR(self.graph), "time": sa.AR1("slot")}


class Multivariate(AreaWorld):
    """Two responses, whose sampling errors have a correlation of 0.3."""

    structure = "unstructured"
    parameters = (1.0, 1.5, 0.7)
    slots = 2
    CORRELATION = 0.3

    def __init__(self, size):
        super().__init__(size)
        self.index = pd.MultiIndex.from_arrays(["y" + self.table["slot"].astype(str), self.table["area"]])

    def block(self, first, second, shared):
        return np.array([[first, shared], [shared, second]])

    def covariance(self, *theta):
        return np.kron(np.eye(self.count), self.block(*theta))

    def noise(self):
        return np.kron(np.diag(self.psi[::2]), [[1, self.CORRELATION], [self.CORRELATION, 1]])

    def design(self):
        second = self.table[["slot"]].to_numpy()
        return np.hstack([self.x * (1 - second), self.x * second])

    def fit(self, data, **options):
        columns = {f"{name}{r}": data[name].to_numpy()[r::2] for name in ("y", "x1", "x2") for r in (0, 1)}
        psi = data["psi"].to_numpy()[::2]
        return sa.multivariate_fay_herriot(
            [f"y{r} ~ x1{r} + x2{r}" for r in (0, 1)],
            pd.DataFrame({"area": range(self.count), "psi": psi, "both": self.CORRELATION * psi, **columns}),
            area="area",
            variance={"y0": "psi", "y1": "psi"},
            covariance={("y0", "y1"): "both"},
            structure=self.structure,
            **options,
        )


class DiagonalResponses(Multivariate):
    structure, parameters = "diagonal", (1.0, 1.5)

    def block(self, first, second):
        return np.diag([first, second])


class AR1Responses(Multivariate):
    structure, parameters = "ar1", (0.75, 0.5)

    def block(self, variance, rho):
        return ar1_covariance(2, variance, rho)


class HeteroscedasticResponses(Multivariate):
    """With two responses, this structure can give any Σ."""

    structure = "heteroscedastic_ar1"
