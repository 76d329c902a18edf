"""A diagonal plus a low-rank covariance, used through its factors."""

import numpy as np

from ....core.block import Array


class Covariance:
    """A covariance that is diagonal plus low-rank.

    Q = diag(d) + FFᴴ. By Woodbury's identity, Q⁻¹ = diag(1/d) - DDᴴ for the `deflation` D.
    """

    def __init__(self, diagonal: Array, factor: Array) -> None:
        self._diagonal = diagonal
        scaled = factor / diagonal[:, None]
        inner = factor.conj().T @ scaled
        inner.flat[:: len(inner) + 1] += 1
        self._root = np.linalg.cholesky(inner)
        self._adjoint = np.linalg.inv(self._root) @ scaled.conj().T

    @property
    def deflation(self) -> Array:
        return self._adjoint.conj().T

    def log_determinant(self) -> float:
        return np.log(self._diagonal).sum() + 2 * np.log(self._root.diagonal().real).sum()

    def solve(self, vectors: Array) -> Array:
        return vectors / self._diagonal[:, None] - self.deflation @ (self._adjoint @ vectors)

    def weigh(self, vectors: Array) -> Array:
        """vᴴQ⁻¹v for each column."""
        plain = (1 / self._diagonal) @ np.abs(vectors) ** 2
        explained = (np.abs(self._adjoint @ vectors) ** 2).sum(axis=0)
        return np.maximum(plain - explained, 1e-14 * plain)

    def inverse_diagonal(self) -> Array:
        return 1 / self._diagonal - (np.abs(self._adjoint) ** 2).sum(axis=0)
