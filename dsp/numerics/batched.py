"""Linear algebra on stacks of complex matrices, one for each frequency bin."""

import numpy as np

from ...core.block import Array

# From this many columns on, a product for each bin beats gathering all bins into one. Measured.
_WIDE = 8


def adjoint(stack: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return stack.conj().swapaxes(-1, -2)


def inner(one: Array, other: Array, axis: int | tuple[int, ...]) -> Array:
    """The real part of the inner product along an axis."""
    products = np.real(one) * np.real(other)
    if np.iscomplexobj(one) and np.iscomplexobj(other):
        products += np.imag(one) * np.imag(other)
    return products.sum(axis=axis)


def power(values: Array, axis: int | tuple[int, ...]) -> Array:
    """The sum of squared magnitudes along an axis."""
    return inner(values, values, axis)


def real_times(matrix: Array, stack: Array) -> Array:
    """A real matrix times each of (bins, rows, columns), in the stack's own precision."""
    real = np.real(stack).dtype
    matrix = matrix.astype(real, copy=False)
    if stack.shape[2] >= _WIDE:
        return (matrix @ np.ascontiguousarray(stack).view(real)).view(stack.dtype)
    product = (matrix @ real_columns(stack)).view(stack.dtype)
    return product.reshape(len(matrix), len(stack), stack.shape[2]).swapaxes(0, 1)


def real_columns(stack: Array) -> Array:
    """(rows, n): the real and imaginary parts of every column of (bins, rows, columns)."""
    gathered = np.ascontiguousarray(stack.swapaxes(0, 1)).view(np.real(stack).dtype)
    return gathered.reshape(len(gathered), gathered.shape[1] * gathered.shape[2])


def inverse_root(gram: Array) -> Array:
    """A factor T of each positive definite matrix's inverse, so that TᴴMT = I."""
    return adjoint(np.linalg.inv(np.linalg.cholesky(gram)))


def leading(gram: Array, least: Array | float) -> tuple[Array, Array]:
    """(bins, k) eigenvalues above `least`, falling, and their (bins, rows, k) vectors.

    k is the most that any bin has. The other bins are filled with zero vectors, of eigenvalue 1.
    """
    values, vectors = np.linalg.eigh(gram.astype(np.result_type(gram, float)))
    values, vectors = values[:, ::-1], vectors[:, :, ::-1]
    kept = values > np.reshape(least, (-1, 1))
    count = int(kept.sum(axis=1).max(initial=0))
    return np.where(kept, values, 1)[:, :count], (vectors * kept[:, None])[:, :, :count]
