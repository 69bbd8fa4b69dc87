"""Dense algebra on the supernodes of a sparse Cholesky factor: the factor, solves and the selected inverse.

A supernode is a connected piece of the elimination tree. Its w columns of L, with the s rows below them,
form a dense panel, so that each step is a few matrix products instead of a loop over entries. A small matrix
is one supernode, and its algebra is the dense one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.types import Sparse

# For each supernode: L₁₁⁻¹ (w, w), and Y = L₂₁L₁₁⁻¹ (s, w).
Panels = list[tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False, slots=True)
class _Node:
    """Its front is the symmetric block of the rows `own` and `below`, and its panel the first w columns."""

    own: Ints
    below: Ints
    entries: Ints  # those of the matrix that lie in these columns
    places: Ints  # where they lie in the flat panel
    turned: Bools  # which of them lie there transposed
    children: Sequence[tuple[int, Ints]]  # each with the place of its `below` in the front


@dataclass(frozen=True, eq=False)
class Supernodes:
    """The `nodes`, children first, of a symmetric matrix whose `count` entries are given as a vector."""

    nodes: list[_Node]
    count: int

    @classmethod
    def of(cls, lower: Sparse, order: Ints, rows: Ints, columns: Ints) -> "Supernodes":
        """From the strictly lower triangular CSC factor of the matrix in `order`, and its entries' places."""
        starts, indices, place = lower.indptr, lower.indices, np.argsort(order)
        counts = np.diff(starts)
        parent = np.full(len(counts), -1)
        parent[counts > 0] = indices[starts[:-1][counts > 0]]
        group = _amalgamate(parent.tolist(), counts.tolist())
        rows, columns, total = place[rows], place[columns], int(group.max()) + 1
        nodes: list[_Node] = []
        waiting: dict[int, list[int]] = {}
        position = np.empty(len(counts), dtype=np.intp)
        each = zip(_split(group, total), _split(group[np.minimum(rows, columns)], total), strict=True)
        for k, (own, entries) in enumerate(each):
            below = indices[starts[own[-1]] : starts[own[-1] + 1]]
            position[own], position[below] = np.arange(len(own)), np.arange(len(own), len(own) + len(below))
            children = [(child, position[place[nodes[child].below]]) for child in waiting.pop(k, [])]
            i, j = position[rows[entries]], position[columns[entries]]
            places = np.maximum(i, j) * len(own) + np.minimum(i, j)
            nodes.append(_Node(order[own], order[below], entries, places, i < j, children))
            if len(below):
                waiting.setdefault(int(group[below[0]]), []).append(k)
        return cls(nodes, len(rows))

    def widened(self, b: int) -> "Supernodes":
        """For the matrix that has a b × b block in the place of each entry, given row by row."""

        def wide(at: Ints, b: int = b) -> Ints:
            return (at[:, None] * b + np.arange(b)).ravel()

        nodes = []
        for node in self.nodes:
            (row, column), (i, j) = np.divmod(node.places, len(node.own)), np.divmod(np.arange(b * b), b)
            i, j = (np.where(node.turned[:, None], *pair) for pair in ((j, i), (i, j)))
            places = ((row[:, None] * b + i) * len(node.own) + column[:, None]) * b + j
            own = wide(node.own), wide(node.below), wide(node.entries, b * b), places.ravel()
            nodes.append(_Node(*own, node.turned.repeat(b * b), [(k, wide(at)) for k, at in node.children]))
        return Supernodes(nodes, self.count * b * b)

    def factorize(self, values: Floats) -> tuple[Panels, float]:
        """The panels and the log-determinant, by the multifrontal method (Duff and Reid 1983)."""
        panels: Panels = []
        updates: dict[int, Floats] = {}
        diagonals = []
        for k, node in enumerate(self.nodes):
            w, height = len(node.own), len(node.own) + len(node.below)
            panel = np.zeros((height, w))
            panel.ravel()[node.places] = values.take(node.entries)
            if node.children:
                lost = np.zeros((height, height))  # what eliminating the descendants takes from the front
                for child, at in node.children:
                    np.add.at(lost.ravel(), (at[:, None] * height + at).ravel(), updates.pop(child).ravel())
                panel -= lost[:, :w]
            lower, failed = dpotrf(panel[:w], lower=1)
            if failed:
                raise np.linalg.LinAlgError("The sparse matrix is not positive definite.")
            inverse = dtrtri(lower, lower=1, overwrite_c=1)[0]
            diagonals.append(inverse.diagonal())
            if height == w:  # a root
                panels.append((inverse, np.empty((0, w))))
                continue
            side = panel[w:].dot(inverse.T)
            updates[k] = side.dot(side.T)
            if node.children:
                updates[k] += lost[w:, w:]
            panels.append((inverse, side.dot(inverse)))
        return panels, -2 * float(np.log(np.concatenate(diagonals)).sum())

    def sources(self, lower: Sparse, order: Ints) -> list[tuple[Ints, Ints]]:
        """For each node, where its entries lie in the data of the factor `lower`, and in its flat panel."""
        place, position, found = np.argsort(order), np.empty(len(order), dtype=np.intp), []
        for node in self.nodes:
            own, w = place[node.own], len(node.own)
            position[own], position[place[node.below]] = np.arange(w), w + np.arange(len(node.below))
            starts, lengths = lower.indptr[own], lower.indptr[own + 1] - lower.indptr[own]
            source = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
            found.append((source, position[lower.indices[source]] * w + np.repeat(np.arange(w), lengths)))
        return found

    def gathered(self, sources: list[tuple[Ints, Ints]], data: Floats, pivots: Floats) -> Panels:
        """The panels of a factor LDL′ that was made column by column, with the `pivots` D by row."""
        panels, scale = [], pivots**-0.5
        for node, (source, places) in zip(self.nodes, sources, strict=True):
            w = len(node.own)
            panel = np.zeros((w + len(node.below), w))
            flat = panel.ravel()
            flat[: w * w : w + 1], flat[places] = 1, data.take(source)
            inverse = dtrtri(panel[:w].T, lower=0, unitdiag=1, overwrite_c=1)[0].T
            y = panel[w:].dot(inverse)
            inverse *= scale.take(node.own)[:, None]
            panels.append((inverse, y))
        return panels

    def solve(self, panels: Panels, columns: Floats, root: bool = False) -> Floats:
        """Q⁻¹ @ columns; or with `root`, F @ columns for an F with FF′ = Q⁻¹."""
        order, back, steps = self._in_order
        work = columns.take(order, 0).astype(float, copy=False)
        for (own, below), (inverse, y) in zip(steps, () if root else panels, strict=False):
            part = work[own]
            if len(y):
                work[below] = work.take(below, 0) - y.dot(part)
            part[:] = inverse.dot(part)
        for (own, below), (inverse, y) in zip(reversed(steps), reversed(panels), strict=True):
            part = inverse.T.dot(work[own])
            if len(y):
                part -= y.T.dot(work.take(below, 0))
            work[own] = part
        return work.take(back, 0)

    @cached_property
    def _in_order(self) -> tuple[Ints, Ints, list[tuple[slice, Ints]]]:
        """The rows node by node, the way back, and where each node's `own` and `below` then lie."""
        back = np.argsort(order := np.concatenate([node.own for node in self.nodes]))
        starts = back[[node.own[0] for node in self.nodes]].tolist()
        each = zip(starts, self.nodes, strict=True)
        return order, back, [(slice(at, at + len(node.own)), back[node.below]) for at, node in each]

    def selected_inverse(self, panels: Panels) -> Floats:
        """The matrix's entries of its inverse Z, by the recursion of Takahashi, Fagan and Chin (1973).

        From the root down: Z₂₁ = −Z₂₂Y and Z₁₁ = (L₁₁L₁₁′)⁻¹ − Y′Z₂₁.
        """
        found = np.empty(self.count)
        stack = [(k, np.empty((0, 0))) for k, node in enumerate(self.nodes) if not len(node.below)]
        while stack:
            k, known = stack.pop()
            node, (inverse, y) = self.nodes[k], panels[k]
            w = len(inverse)
            panel = np.empty((w + len(y), w))
            top, cross = inverse.T.dot(inverse, out=panel[:w]), panel[w:]
            if len(y):
                top += y.T.dot(known.dot(y, out=cross))
                np.negative(cross, out=cross)
            found[node.entries] = panel.take(node.places)
            for child, at in node.children:
                # A child's rows are in order, so they are some of the own ones and then some of those below.
                own, below = at[: (split := at.searchsorted(w))], at[split:] - w
                block = np.empty((len(at), len(at)))
                block[:, :split] = side = panel.take(at, 0).take(own, 1)
                block[:split, split:] = side[split:].T
                block[split:, split:] = known.take(below, 0).take(below, 1)
                stack.append((child, block))
        return found


def _amalgamate(parent: list[int], counts: list[int]) -> Ints:
    """Each column's supernode, children first. A child joins its parent when that is the cheaper way."""
    width = [1] * len(parent)
    top = list(range(len(parent)))
    cost = [_cost(1, count) for count in counts]
    last_root = -1
    for j, above in enumerate(parent):
        if above < 0:
            # Small components, such as islands, share a supernode.
            if last_root >= 0 and width[last_root] + width[j] <= 32:
                top[last_root] = j
                width[j] += width[last_root]
            last_root = j
        elif (joined := _cost(width[j] + width[above], counts[above])) <= cost[j] + cost[above]:
            top[j], cost[above] = above, joined
            width[above] += width[j]
    for j in reversed(range(len(parent))):
        top[j] = top[top[j]]
    return np.unique(top, return_inverse=True)[1]


def _cost(w: int, s: int) -> int:
    """The time of one step in floating-point operations: call overhead, copying and products."""
    return 500_000 + 40 * (w + s) ** 2 + 2 * w * s * (s + 2 * w) + 3 * w**3


def _split(group: Ints, total: int) -> list[Ints]:
    """The positions that belong to each group, in order."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, minlength=total))[:-1])
