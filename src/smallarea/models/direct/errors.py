"""The joint uncertainty of design-based estimates, as the tools read it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError
from smallarea.base.kinds import kind
from smallarea.numerics.kernel import CovarianceOperator
from smallarea.numerics.random import LabelledDraws
from smallarea.results.uncertainty import FactoredErrors, normal_exceedance


@kind("design-errors")
@dataclass(frozen=True, eq=False)
class DesignErrors:
    """The covariance of sampling errors. Only what involves an area without a variance is NaN."""

    mse: Floats
    covariance: CovarianceOperator

    def times(self, columns: Floats) -> Floats:
        unknown = np.isnan(self.mse)[:, None] & (columns != 0)
        return np.where(unknown, np.nan, self._known().times(columns))

    def sample(self, draws: LabelledDraws) -> Floats:
        return np.where(np.isnan(self.mse), np.nan, self._known().sample(draws))

    def _known(self) -> FactoredErrors:
        return FactoredErrors(np.nan_to_num(self.mse), correlated=self.covariance)


@kind("repaired-normal")
@dataclass(frozen=True, eq=False)
class RepairedNormal:
    """N(estimate, Ω), with the repaired variances on the diagonal: a share of 0 or 1 is not certain.

    `covariance` is None where the rows' variances come from different methods.
    """

    estimate: Floats
    variance: Floats
    covariance: CovarianceOperator | None

    def sample(self, draws: LabelledDraws) -> Floats:
        if self.covariance is None:
            raise InputError("These indicators have no joint distribution. Take one at a time: fit[name].")
        return self.estimate + DesignErrors(self.variance, self.covariance).sample(draws)

    def exceedance(self, threshold: Floats) -> Floats:
        return normal_exceedance(self.estimate, self.variance, threshold)


def predictive_of(table: pd.DataFrame, covariance: CovarianceOperator | None) -> RepairedNormal | None:
    """The distribution of the true values; None, for the usual one, where no variance was repaired."""
    mse, repaired = table["mse"].to_numpy(), table["model_variance"].to_numpy()
    if not (repaired > mse).any():
        return None
    return RepairedNormal(table["estimate"].to_numpy(), np.fmax(mse, repaired), covariance)
