"""Several responses as one model: their cells stacked, and a block of effects for each area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from smallarea.base.arrays import Bools, Floats, among_all
from smallarea.base.errors import InputError, listing
from smallarea.base.kinds import kind
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.models.fay_herriot.correlated.structure import Grid, Structure
from smallarea.models.fay_herriot.correlated.terms import across_responses
from smallarea.models.fay_herriot.data import AreaData, Design
from smallarea.results.contents import Contents


@kind("stacked-area-data")
@dataclass(frozen=True, eq=False, kw_only=True)
class StackedData(AreaData):
    """The cells of T responses, one of the `parts` after the other, each with the same A areas.

    `correlations` (A, T, T) are those of the sampling errors.
    """

    parts: tuple[AreaData, ...]
    correlations: Floats

    @classmethod
    def of(cls, parts: Sequence[AreaData], correlations: Floats) -> "StackedData":
        names, areas = [part.response for part in parts], parts[0].index
        level = "response" if areas.name != "response" else "response_name"
        counts = [part.counts for part in parts if part.counts is not None]
        return cls(
            index=pd.MultiIndex.from_product([names, areas], names=[level, areas.name]),
            table=pd.concat([part.table for part in parts], ignore_index=True),
            response=", ".join(names),
            formula=parts[0].formula,
            sampled=np.concatenate([part.sampled for part in parts]),
            direct=np.concatenate([part.direct for part in parts]),
            direct_variance=np.concatenate([part.direct_variance for part in parts]),
            y=np.concatenate([part.y for part in parts]),
            psi=np.concatenate([part.psi for part in parts]),
            layout="stacked",
            bounds=(min(part.bounds[0] for part in parts), max(part.bounds[1] for part in parts)),
            kinds={part.response: "mean" for part in parts if part.indicator is None} | dict(parts[0].kinds),
            counts=pd.concat(counts, ignore_index=True) if counts else None,
            notes=parts[0].notes,
            parts=tuple(parts),
            correlations=correlations,
        )

    @cached_property
    def design(self) -> Design:
        return Design(
            block_diag(*(part.x for part in self.parts)),
            block_diag(*(part.design.to_basis for part in self.parts)),
            tuple(part.encoding for part in self.parts),
            tuple(part.response for part in self.parts),
        )

    @property
    def sampling_covariances(self) -> Floats:
        """Ψᵢ on the scale of the fit, shape (A, T, T); zero for what was not sampled."""
        by_area = among_all(self.sampled, np.sqrt(self.psi)).reshape(len(self.parts), -1).T
        return self.correlations * by_area[:, :, None] * by_area[:, None, :]

    def with_formulas(self, formulas: list[ModelFormula]) -> AreaData:
        parts = [replace(part, formula=formula) for part, formula in zip(self.parts, formulas, strict=True)]
        return self.of(parts, self.correlations)

    def without(self, cells: Bools) -> AreaData:
        own = cells.reshape(len(self.parts), -1)
        return self.of(
            [part.without(gone) for part, gone in zip(self.parts, own, strict=True)], self.correlations
        )

    def whitened(self, columns: Floats) -> Floats:
        """Ψ^-½ @ columns for the sampled cells, less those without sampling error."""
        count, covariances = len(self.parts), self.sampling_covariances
        noisy = np.diagonal(covariances, axis1=1, axis2=2) > 0
        by_area = among_all(self.sampled, columns).reshape(count, -1, columns.shape[1]).swapaxes(0, 1)
        roots = np.linalg.cholesky(covariances + np.eye(count) * ~noisy[..., None])
        return np.linalg.solve(roots, by_area * noisy[..., None])[noisy]


@kind("across-responses")
@dataclass(frozen=True)
class AcrossResponses:
    """The effects of a multivariate model, by the name of their `structure`."""

    structure: str


def by_response(whole: Contents, data: StackedData, effects: AcrossResponses, theta: Floats) -> Contents:
    """Add Σ, and what `result[response]` shows in place of the whole model's tables."""
    facts = {**whole.facts, "Effects": effects.structure.replace("_", " ")}
    fields = {}
    for part in data.parts:
        name = part.response
        tables = ("coefficients", "random_effects", "fitted", "residuals")
        fields[name] = {
            **{table: _rows_of(getattr(whole, table), name) for table in tables},
            "coefficient_covariance": _rows_of(_rows_of(whole.coefficient_covariance, name).T, name),
            "response": name,
            "label": part.label,
            "bounds": part.bounds,
            "facts": {**facts, "Formula": str(part.formula)},
            "model": None,
        }
    names = pd.Index(list(fields), name="response")
    sigma = pd.DataFrame(across_responses(effects.structure, names).matrix(theta), index=names, columns=names)
    return replace(whole, facts=facts, part_fields=fields, tables={"effect_covariance": sigma})


def _rows_of(table: pd.DataFrame, response: str) -> pd.DataFrame:
    return table[table.index.get_level_values(0) == response].droplevel(0)


def _across(effects: AcrossResponses, data: AreaData, grid: Grid) -> Grid:
    assert isinstance(data, StackedData)
    names, sampled = [part.response for part in data.parts], data.sampled.reshape(len(data.parts), -1)
    together, structure = sampled @ sampled.T, effects.structure
    apart = [(names[r], names[s]) for r, s in combinations(range(len(names)), 2) if not together[r, s]]
    if apart if structure == "unstructured" else structure != "diagonal" and not np.diag(together, 1).any():
        raise InputError(
            f"No area has direct estimates for both of {listing(apart)}, so the correlation of their effects "
            "cannot be estimated. Use structure='diagonal', or leave a response out."
        )
    slot, area = np.divmod(np.arange(len(data.index)), sampled.shape[1])
    return Grid(area, slot, data.sampling_covariances, across_responses(structure, names))


JOINT = Structure(
    "multivariate",
    "Multivariate Fay-Herriot model",
    "The responses are modelled together, so each can borrow from the others.",
    _across,
    argument="structure",
)
