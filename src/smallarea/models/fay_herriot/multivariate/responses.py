"""The data of a multivariate model: each response on its own, and the correlations of their errors."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from numbers import Real

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import collected, silenced, warn
from smallarea.base.types import ByArea, Table
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.prepare import prepare_data
from smallarea.models.fay_herriot.table import AreaTable
from smallarea.models.fay_herriot.transform import Transformation
from smallarea.models.fay_herriot.variances import Precision, by_cell

# A correlation matrix whose least eigenvalue is below this is singular but for rounding.
_SINGULAR = 1e-10


def prepare_responses(
    formulas: Sequence[ModelFormula],
    data: Table,
    area: Hashable | None,
    covariates: Table,
    precision: Precision,
    transformation: Transformation,
    others: list[object],
) -> list[AreaData]:
    """The data of each response. Errors and notes say which response they are about.

    The fields of `precision` are mappings by response; the confidence serves all, as an effective size may.
    """
    names = [formula.response_name for formula in formulas]
    precision.check()
    given = {key: _by_response(values, names, key) for key, values in vars(precision).items()}
    each = [Precision(**{key: values[name] for key, values in given.items()}) for name in names]
    others = [*others, *names, *(column for own in each for column in own.columns)]
    parts, said = [], []
    for name, formula, own in zip(names, formulas, each, strict=True):
        with silenced(), collected() as notes:
            try:
                parts.append(
                    prepare_data(formula, data, area, covariates, own, transformation, None, None, others)
                )
            except InputError as error:
                raise InputError(f"For the response {name!r}: {error}") from None
        said.append(notes)
    for name, part, notes in zip(names, parts, said, strict=True):
        if not part.index.equals(parts[0].index):
            raise InputError(
                f"The responses {names[0]!r} and {name!r} are not given for the same areas. Make a table "
                "with one row for each area and a column for each response."
            )
        for note in notes:
            warn(note if all(note in others for others in said) else f"For the response {name!r}: {note}")
    return parts


def given_correlations(covariance: object, parts: Sequence[AreaData]) -> Floats:
    """The correlations of the sampling errors (A, T, T), from a mapping of pairs to their covariances."""
    names, first = [part.response for part in parts], parts[0]
    pairs = _by_pair({} if covariance is None else covariance, names)
    correlations = np.tile(np.eye(len(names)), (len(first.index), 1, 1))
    unknown = []
    for r, s in combinations(range(len(names)), 2):
        pair, both = (names[r], names[s]), parts[r].sampled & parts[s].sampled
        values = pairs.get((r, s), 0)
        if (r, s) not in pairs and both.any():
            unknown.append(pair)
        if isinstance(values, Real) and values == 0:
            continue
        found = np.where(both, by_cell(values, AreaTable(first.index, first.table), "covariance", both), 0)
        remedy = "Fill it in; 0 says that the errors are independent."
        first.rows.refuse(
            np.isnan(found), f"The sampling covariance of {listing(pair)}", "is missing", remedy
        )
        scale = np.sqrt(np.where(both, parts[r].direct_variance * parts[s].direct_variance, 0))
        # Beside a variance of zero, any other covariance than zero is an impossible correlation.
        ratio = np.divide(found, scale, out=2 * np.sign(found), where=scale > 0)
        correlations[:, r, s] = correlations[:, s, r] = ratio
    if unknown:
        warn(
            f"No sampling covariance is given for {listing(unknown)}, so those errors count as independent. "
            "Estimates from the same sample rarely are: give covariance=, with 0 for a pair that is."
        )
    return correlations


def require_positive_definite(correlations: Floats, parts: Sequence[AreaData]) -> None:
    """Refuse sampling covariances that no sample can have, or that make some combination exact."""
    parts[0].rows.refuse(
        np.linalg.eigvalsh(correlations)[:, 0] < _SINGULAR,
        "The sampling covariance matrix",
        "is not positive definite",
        "Each covariance must be smaller than the product of its two standard errors, and no response may be "
        "a combination of the others, as shares that add up to 1 are. Where the sample is tiny, smooth the "
        "correlations or leave one response empty.",
    )


def _by_response(values: object, names: list[str], argument: str) -> dict[str, ByArea]:
    if (
        values is None
        or argument == "confidence"
        or (argument == "effective_size" and not isinstance(values, Mapping))
    ):
        return dict.fromkeys(names, values)
    if not isinstance(values, Mapping):
        raise InputError(f"{argument}= must map each response to a column, as in {{{names[0]!r}: 'v1'}}.")
    for name in values:
        _position(name, names, argument)
    if lacking := [name for name in names if name not in values]:
        raise InputError(f"{argument}= has no entry for {listing(lacking)}. Give one for each response.")
    return dict(values)


def _by_pair(covariance: object, names: list[str]) -> dict[tuple[int, int], ByArea]:
    if not isinstance(covariance, Mapping) or any(
        not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1] for pair in covariance
    ):
        raise InputError(
            "covariance= must map pairs of different responses to their columns, as in "
            f"{{({names[0]!r}, {names[1]!r}): 'v12'}}."
        )
    pairs = {}
    for pair, values in covariance.items():
        r, s = sorted(_position(name, names, "covariance") for name in pair)
        if (r, s) in pairs:
            raise InputError(f"covariance= has the pair {listing(pair)} twice. Give it in one order only.")
        pairs[r, s] = values
    return pairs


def _position(name: object, names: list[str], argument: str) -> int:
    if name not in names:
        raise InputError(
            f"{argument}= names {name!r}, which is not the response of a formula.{did_you_mean(name, names)} "
            f"The responses are {listing(names, most=20)}."
        )
    return names.index(str(name))
