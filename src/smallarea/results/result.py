"""The result that every estimator returns."""

import functools
import inspect
import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, cast

import numpy as np
import pandas as pd

from smallarea.base import limits, notes, sources
from smallarea.base.calls import call_text
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.types import Census, Label
from smallarea.base.work import working
from smallarea.inputs.codebook import known_codes, value_labels_known, with_known_codes
from smallarea.inputs.key import expanded, expanded_index
from smallarea.inputs.tables import snapshot
from smallarea.results.contents import Contents
from smallarea.results.protocols import Reusable, offered
from smallarea.results.storage import format_1, tree
from smallarea.results.summary import Summary, summarize

P = ParamSpec("P")


class Result:
    """Estimates by area with their uncertainty, and the model behind them.

    A result does not change: each attribute gives a copy. What a model does not have is None.
    `result["gini"]` is the result for one of several indicators or responses.
    """

    __slots__ = ("_contents",)

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def estimates(self) -> pd.DataFrame:
        """By area: `estimate, mse, se, cv, lower, upper, in_sample`, and what else the model gives."""
        return _copy(self._contents.estimates)

    @property
    def coefficients(self) -> pd.DataFrame:
        """By term: `estimate, se, z, p, lower, upper`."""
        return _copy(self._contents.coefficients)

    @property
    def coefficient_covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return _copy(self._contents.coefficient_covariance)

    @property
    def parameters(self) -> pd.Series:
        """The variance parameters by name; posterior means for a Bayesian fit."""
        return pd.Series(dict(self._contents.parameters), dtype=float, name="parameter")

    @property
    def statistics(self) -> pd.Series:
        """Figures on the fit as a whole, such as `loglik`, or `dic` and `waic` for a Bayesian fit."""
        return pd.Series(dict(self._contents.statistics), dtype=float, name="statistic")

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Further tables by name, such as a posterior's summaries or the steps of a selection."""
        return {name: _copy(table) for name, table in self._contents.tables.items()}

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects (`estimate`) and their standard errors (`se`), on the scale of the fit."""
        return _copy(self._contents.random_effects)

    @property
    def fitted(self) -> pd.Series:
        """The prediction for each sampled area or unit, effects included, on the scale of the fit."""
        return _copy(self._contents.fitted)

    @property
    def residuals(self) -> pd.Series:
        """The response minus `fitted`."""
        return _copy(self._contents.residuals)

    @property
    def level(self) -> float:
        """The coverage of the intervals."""
        return self._contents.level

    @property
    def mse_method(self) -> str | None:
        """How the MSE was estimated; None if it was not."""
        return self._contents.mse_method

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that were given while the result was made."""
        return self._contents.notes

    @property
    def decisions(self) -> pd.DataFrame:
        """What `sa.estimate` chose: `step, choice, reason`."""
        return _copy(self._contents.tables.get("decisions"))

    @property
    def error_coefficients(self) -> pd.DataFrame:
        """The coefficients of an `error_model`, in the form of `coefficients`."""
        return _copy(self._contents.tables.get("error_coefficients"))

    def at(self, level: Label) -> "Result":
        """The result for one of the `levels` of geography that `sa.ebp` was given, or for its own areas."""
        held, level = self._contents, str(level)
        if level in held.levels:
            return Result(held.levels[level].annotated(held.notes, held.sources, held.call))
        names = [str(held.area_labels.name), *held.levels]
        if level == names[0]:
            return self
        raise InputError(
            f"This result has no level {level!r}.{did_you_mean(level, names)} It has {listing(names)}. "
            "sa.ebp estimates others with levels=, and sa.aggregate combines areas."
        )

    def predict(self, census: Census = None, **changes: object) -> "Result":
        """The same fit of `sa.ebp` for another census, or with other arguments such as `threshold`."""
        return predict(self, census, **changes)

    def covariance(self) -> pd.DataFrame:
        """The covariance of the prediction errors between areas, with the MSE on its diagonal.

        If an MSE is so small that its area's covariances are impossible beside it, they shrink to fit.
        """
        index = expanded_index(self._contents.estimates.index)
        remedy = "sa.aggregate and sa.draws work at any size."
        limits.require_within(len(index), limits.DENSE_AREAS, "rows in a dense covariance", remedy)
        errors = self._contents.require_errors("covariance()")
        matrix = np.empty((len(index), len(index)))
        for start in range(0, len(index), 500):
            matrix[start : start + 500] = errors.times(
                np.eye(len(index), min(500, len(index) - start), -start)
            ).T
        return pd.DataFrame(matrix, index=index, columns=index, copy=False)

    def summary(self) -> Summary:
        """The model, its fit and the precision gained, as text that also displays in a notebook."""
        return summarize(self._contents)

    @property
    def _call(self) -> str:
        """How this result shows as the argument of a later call."""
        last = self._contents.call.rpartition("\n")[2]
        return last and f"<result of {last.partition('(')[0]}>"

    def __getitem__(self, name: str) -> "Result":
        return Result(self._contents.part(name))

    __iter__ = None

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle, because a model may hold the user's own indicator or prior as a lambda.
        import cloudpickle

        writer = tree.Writer(records=True, anything=True)
        return restore, (tree.FORMAT, cloudpickle.dumps((writer.node(self._contents), writer.leaves)))


def restore(version: int, stored: bytes) -> Result:
    """Open a pickled result. Pickles name this function, so it must keep its name and its module."""
    if version > tree.FORMAT:
        raise InputError(
            f"This result was stored in format {version} by a later smallarea. Upgrade to open it."
        )
    if version == 1:
        return Result(format_1.opened(stored))
    root, leaves = tree.Unpickler(io.BytesIO(stored)).load()
    return Result(tree.Reader(leaves.__getitem__, trusted=True).result(root))


def contents(result: object, argument: str = "fit") -> Contents:
    """The inside of a result, for the package's own tools. Anything else is refused."""
    if not isinstance(result, Result):
        raise InputError(
            f"{argument} must be the result of an estimator such as sa.fay_herriot, "
            f"not {type(result).__name__}."
        )
    return result._contents


def noted(function: Callable[P, Result]) -> Callable[P, Result]:
    """Decorate a public function that returns a result.

    The result keeps the warnings given; and the files read and the call, after those of any results that were
    passed in. The function's `progress` argument is applied to all work inside it.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Result:
        earlier = [value._contents for value in (*args, *kwargs.values()) if isinstance(value, Result)]
        with (
            value_labels_known(one.area_table for one in earlier),
            notes.collected() as said,
            sources.recorded() as read,
            working(cast(bool, kwargs.get("progress", True))),
        ):
            made = function(*args, **kwargs)._contents
            if known_codes():  # so that later calls can match the areas by their codes too
                made = replace(made, area_table=with_known_codes(made.area_table))
        given = (
            dict(zip(names, args, strict=False))
            | {name: kwargs[name] for name in names if name in kwargs}
            | kwargs
        )
        return Result(
            made.annotated(
                notes=tuple(dict.fromkeys([*made.notes, *said])),
                sources=tuple(
                    dict.fromkeys([*(s for c in earlier for s in c.sources), *made.sources, *read])
                ),
                call="\n".join([*(c.call for c in earlier if c.call), call_text(function.__name__, given)]),
            )
        )

    return call


@noted
def predict(fit: Result, census: Census, **changes: object) -> Result:
    """`Result.predict`, as a call that the new result records."""
    held = fit._contents
    model = offered(held, Reusable, "predict()")
    if model is None:
        raise InputError(
            f"predict() takes a result of sa.ebp. This one ({held.title}) is not, or is too old."
        )
    return Result(model.predict(held, census, changes))


def _copy(table: pd.DataFrame | pd.Series | None) -> pd.DataFrame:
    return None if table is None else expanded(snapshot(table))
