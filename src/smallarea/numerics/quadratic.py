"""Gaussian factors in the coefficients, such as their prior."""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.kinds import kind

LOG_2PI = float(np.log(2 * np.pi))
_STIFF = 1e5  # a precision this many times the data's costs digits when the two are added


@kind("quadratic")
@dataclass(frozen=True)
class Quadratic:
    """The factor exp(`constant` − ½|`target` − `root` β|²), with `root` of shape (r, p). Factors add."""

    root: Floats
    target: Floats
    constant: float = 0.0

    @classmethod
    def flat(cls, p: int) -> "Quadratic":
        return cls(np.zeros((0, p)), np.zeros(0))

    def __add__(self, other: "Quadratic") -> "Quadratic":
        root, target = np.vstack([self.root, other.root]), np.concatenate([self.target, other.target])
        return Quadratic(root, target, self.constant + other.constant)

    def squares(self, beta: Floats) -> float:
        """|`target` − `root` β|²."""
        return float(((self.target - self.root @ beta) ** 2).sum())

    def combined(self, gram: Floats, moments: Floats) -> tuple[Floats, Floats, Floats]:
        """With the factor exp(β′`moments` − ½β′`gram`β) too: Eβ, R with R′R = Var β, and −log det Var β.

        `gram` and `moments` may be stacks.
        Added to `gram`, a precision that all but fixes one coefficient would wipe out what the data say of
        the others. On the axes of that precision it touches only the diagonal.
        """
        root, target, axes = self.root, self.target, None
        if np.vdot(root, root) > _STIFF * np.einsum("...ii", gram).min():
            left, values, axes = np.linalg.svd(root)
            root, target = values[:, None] * np.eye(len(values), len(axes)), (target @ left)[: len(values)]
            gram, moments = axes @ gram @ axes.T, moments @ axes.T
        factor = np.linalg.cholesky(gram + root.T @ root)
        half = np.linalg.inv(factor)
        mean = np.einsum(
            "...ij,...i->...j", half, np.einsum("...ij,...j->...i", half, moments + target @ root)
        )
        logdet = 2 * np.log(np.einsum("...ii->...i", factor)).sum(axis=-1)
        return (mean, half, logdet) if axes is None else (mean @ axes, half @ axes, logdet)

    @property
    def rank(self) -> int:
        """The number of directions of β that the factor holds in place."""
        if not len(self.root):
            return 0
        return int(np.linalg.matrix_rank(self.root / np.linalg.norm(self.root, axis=1)[:, None], tol=1e-10))
