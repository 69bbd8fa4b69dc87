"""Dense algebra on the supernodes of a sparse factor LDL′: solves and the selected inverse.

A supernode is a connected piece of the elimination tree. Its w columns of L, with the s rows below them,
form a dense panel, so that each step is a few matrix products instead of a loop over entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri

from smallarea.base.arrays import Bools, Floats, Ints


@dataclass
class _Node:
    columns: Ints
    below: Ints
    source: Ints  # where the panel's entries are in the data of L
    filled: Bools  # where they go in the transposed panel, shape (w, w + s)
    entries: Ints  # the wanted entries that lie in these columns
    places: Ints  # their flat positions in the node's (w + s) × (w + s) block of the inverse
    children: Sequence[tuple[int, Ints]]  # each with its `below` in that block


class Supernodes:
    """The structure of a strictly lower triangular CSC factor, and of the wanted entries of its inverse.

    The wanted entries (`rows`, `columns`) are in the factor's ordering, on its pattern or its diagonal.
    """

    def __init__(self, lower: Any, rows: Ints, columns: Ints) -> None:
        starts, indices = lower.indptr, lower.indices
        counts = np.diff(starts)
        parent = np.full(len(counts), -1)
        parent[counts > 0] = indices[starts[:-1][counts > 0]]
        group = _amalgamate(parent.tolist(), counts.tolist())
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        self._wanted = len(rows)
        self._nodes: list[_Node] = []
        self._roots: list[int] = []
        waiting: dict[int, list[int]] = {}
        position = np.empty(len(counts), dtype=np.intp)
        total = int(group.max()) + 1
        for k, (own, entries) in enumerate(
            zip(_split(group, total), _split(group[columns], total), strict=True)
        ):
            below = indices[starts[own[-1]] : starts[own[-1] + 1]].astype(np.intp)
            height, lengths = len(own) + len(below), counts[own]
            position[own], position[below] = np.arange(len(own)), np.arange(len(own), height)
            source = np.repeat(starts[own] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
            filled = np.zeros((len(own), height), dtype=bool)
            filled[np.repeat(np.arange(len(own)), lengths), position[indices[source]]] = True
            places = position[columns[entries]] * height + position[rows[entries]]
            children = [(child, position[self._nodes[child].below]) for child in waiting.pop(k, [])]
            self._nodes.append(
                _Node(own, below, source.astype(starts.dtype), filled, entries, places, children)
            )
            (waiting.setdefault(int(group[below[0]]), []) if len(below) else self._roots).append(k)

    def forward(self, data: Floats, columns: Floats) -> None:
        """Overwrite `columns` with L⁻¹ @ columns."""
        for node in self._nodes:
            inverse, side = _panel(node, data)
            columns[node.columns] = solved = inverse.T @ columns[node.columns]
            columns[node.below] -= side.T @ solved

    def backward(self, data: Floats, columns: Floats) -> None:
        """Overwrite `columns` with L′⁻¹ @ columns."""
        for node in reversed(self._nodes):
            inverse, side = _panel(node, data)
            columns[node.columns] = inverse @ (columns[node.columns] - side @ columns[node.below])

    def selected_inverse(self, data: Floats, pivots: Floats) -> Floats:
        """The wanted entries of Z = (LDL′)⁻¹, by the recursion of Takahashi, Fagan and Chin (1973).

        From the root down, with Y = L₂₁L₁₁⁻¹: Z₁₂ = −Y′Z₂₂ and Z₁₁ = (L₁₁D₁L₁₁′)⁻¹ − Z₁₂Y.
        """
        found = np.empty(self._wanted)
        stack = [(root, np.empty((0, 0))) for root in self._roots]
        while stack:
            k, known = stack.pop()
            node = self._nodes[k]
            w, height = node.filled.shape
            inverse, side = _panel(node, data)
            y = inverse @ side
            block = np.empty((height, height))
            block[:w, w:] = cross = -y @ known
            block[:w, :w] = (inverse / pivots[node.columns]) @ inverse.T - cross @ y.T
            found[node.entries] = block.take(node.places)
            if node.children:
                block[w:, :w], block[w:, w:] = cross.T, known
                stack += [(child, block.take(at, 0).take(at, 1)) for child, at in node.children]
        return found


def _panel(node: _Node, data: Floats) -> tuple[Floats, Floats]:
    """L₁₁′⁻¹ and L₂₁′."""
    w = len(node.columns)
    panel = np.zeros(node.filled.shape)
    panel[node.filled] = data.take(node.source)
    inverse = dtrtri(panel[:, :w].T, lower=1, unitdiag=1)[0].T
    inverse.flat[:: w + 1] = 1
    return inverse, panel[:, w:]


def _amalgamate(parent: list[int], counts: list[int]) -> Ints:
    """Each column's supernode, children first. A child joins its parent when that is the cheaper way."""
    width = [1] * len(parent)
    top = list(range(len(parent)))
    last_root = -1
    for j, above in enumerate(parent):
        if above < 0:
            # Small components, such as islands, share a supernode.
            if last_root >= 0 and width[last_root] + width[j] <= 32:
                top[last_root] = j
                width[j] += width[last_root]
            last_root = j
            continue
        apart = _cost(width[j], counts[j]) + _cost(width[above], counts[above])
        if _cost(width[j] + width[above], counts[above]) <= apart:
            top[j] = above
            width[above] += width[j]
    for j in reversed(range(len(parent))):
        top[j] = top[top[j]]
    return np.unique(top, return_inverse=True)[1]


def _cost(w: int, s: int) -> int:
    """The time of one step in floating-point operations: call overhead, copying and products."""
    return 600_000 + 40 * (w + s) ** 2 + 2 * w * s * (s + 2 * w) + 3 * w**3


def _split(group: Ints, total: int) -> list[Ints]:
    """The positions that belong to each group, in order."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, minlength=total))[:-1])
