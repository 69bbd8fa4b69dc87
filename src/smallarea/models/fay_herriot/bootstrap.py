"""The bootstrap MSE and interval of every area-level model: simulate, refit, compare."""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.inputs.options import Bootstrap
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.estimator import Estimator, Fit
from smallarea.models.fay_herriot.jackknife import positive_mse
from smallarea.models.fay_herriot.transform import Transformation
from smallarea.numerics.random import LabelledDraws
from smallarea.numerics.resampling import Batch, batches, resample


@dataclass(frozen=True, eq=False)
class Bootstrapped:
    """The MSE on the scale of the fit, the pivots (θ̂* − θ*)/√G* there, and the MSE on the original scale.

    The bias-corrected bootstrap has no `original_mse`: its MSE is carried back as an analytic one is.
    """

    mse: Floats
    pivots: Floats
    original_mse: Floats | None


def bootstrap(
    estimator: Estimator,
    fit: Fit,
    data: AreaData,
    transformation: Transformation,
    option: Bootstrap,
    seed: int,
) -> Bootstrapped:
    """The mean squared error, or Butar and Lahiri's (2003) 2G − mean G* + mean(θ̂* − θ̃*)²."""
    kernel, ranks = estimator.kernel, data.ranks
    pools = None
    if option.kind == "residual":
        pools = [_rescaled(part) for part in kernel.standardized_parts(fit.theta, data.y)]
    on_original_scale = bool(transformation) and not option.bias_corrected

    def work(run: range) -> Batch:
        if pools is None:
            effects = errors = LabelledDraws(seed, run, *ranks)
        else:
            effects, errors = (LabelledDraws(seed, run, *ranks, stream=i, pool=pools[i]) for i in (0, 1))
        made = estimator.simulate(fit, effects, errors)
        again = estimator.refit(fit, made, on_original_scale and transformation.needs_mse)
        error, leading = again.prediction - made.truth, again.g1 + again.g2
        if option.bias_corrected:
            terms = {"leading": leading, "moved": (again.prediction - kernel.predict(fit.theta, made.y)) ** 2}
        else:
            terms = {"squared": error**2}
        if on_original_scale:
            estimate = transformation.estimate(again.prediction, again.g1, again.mse)
            terms["original"] = (estimate - transformation.scale.inverse(made.truth)) ** 2
        pivots = np.divide(error, np.sqrt(np.abs(leading)), out=np.zeros(error.shape), where=leading > 0)
        return Batch(terms, pivots, again.ok)

    cells = len(data.index) + 5 * data.x.shape[1] ** 2
    found = resample(work, batches(option.replicates, cells, estimator.most_in_batch), "Bootstrap")
    assert found.kept is not None
    if not option.bias_corrected:
        return Bootstrapped(found.means["squared"], found.kept, found.means.get("original"))
    own = fit.at.g1 + fit.at.g2
    mse = positive_mse(own + found.means["moved"], found.means["leading"] - own, "bootstrap", data.rows)
    return Bootstrapped(mse, found.kept, None)


def _rescaled(values: Floats) -> Floats:
    spread = values.std()
    return (values - values.mean()) / spread if spread > 0 else np.zeros(1)
