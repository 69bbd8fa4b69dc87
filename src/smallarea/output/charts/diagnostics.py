"""The charts that go with a model's diagnostics."""

import numpy as np
import pandas as pd

from smallarea.output.charts import model as charts
from smallarea.output.charts.chart import Chart
from smallarea.results.fitted import Examined
from smallarea.results.result import Result, contents
from smallarea.tools.diagnose import Diagnostics


def diagnostic_charts(fit: Result, found: Diagnostics, *, raw_effects: bool) -> list[Chart]:
    """Normality of the residuals and the effects, residuals against the regression, and influence.

    At area level the standardised residuals hold the effects too. `raw_effects` adds the predicted effects
    as they are, which need not look normal under a true model, because they are shrunk unequally.
    """
    model = Examined.behind(contents(fit), "sa.diagnose")
    residuals, effects = found.standardized_residuals, found.standardized_effects
    by_area = not model.has_units
    drawn = []
    if _varies(residuals):
        drawn += [
            charts.quantiles(residuals, "Residuals", named=by_area),
            charts.density(residuals, "Residuals"),
        ]
    if _varies(effects):
        drawn += [
            charts.quantiles(effects, "Area effects", named=True),
            charts.density(effects, "Area effects"),
        ]
    if raw_effects and effects is None and not model.joint and model.result.random_effects is not None:
        predicted = model.result.random_effects["estimate"].reindex(model.cells)
        name = "Shrunken area effects"
        if _varies(predicted):
            drawn += [
                charts.quantiles(predicted, name, named=True, band=False),
                charts.density(predicted, name),
            ]
    if (
        residuals is not None
        and not model.joint
        and _varies(regression := pd.Series(model.residuals().regression))
    ):
        drawn.append(charts.against_regression(regression, residuals, named=by_area))
    if found.influence.notna().any():
        drawn.append(charts.influence(found.influence))
    return drawn


def _varies(values: pd.Series | None) -> bool:
    """Whether there are at least three values, and they differ by more than rounding."""
    known = np.empty(0) if values is None else values.to_numpy(float)
    known = known[np.isfinite(known)]
    return len(known) >= 3 and bool(np.ptp(known) > 1e-10 * np.abs(known).max())
