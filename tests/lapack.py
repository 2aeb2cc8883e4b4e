"""Another processor: LAPACK's results with other signs, and other bases for repeated values."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.linalg


@contextmanager
def other_signs(seed):
    """Within this, every factorisation returns another answer that is just as valid."""
    rng = np.random.default_rng(seed)
    eigh, svd, qr, eig = np.linalg.eigh, np.linalg.svd, np.linalg.qr, np.linalg.eig
    schur, null_space = scipy.linalg.schur, scipy.linalg.null_space

    def mixing(values, like):
        """A random unitary matrix that mixes only the vectors of equal values."""
        values = np.asarray(values)
        draw = rng.standard_normal((len(values),) * 2)
        if np.iscomplexobj(like):
            draw = draw + 1j * rng.standard_normal(draw.shape)
        equal = np.abs(values - values[:, None]) <= 1e-15 * np.abs(values)
        basis, triangle = qr(draw * equal)
        return basis * np.sign(np.diag(triangle).real)

    def other_eigh(X):
        values, vectors = eigh(X)
        return values, vectors @ mixing(values, vectors)

    def other_svd(X, full_matrices=True, compute_uv=True, hermitian=False):
        if not compute_uv:
            return svd(X, compute_uv=False)
        left, sizes, right = svd(X, full_matrices)
        k = sizes.shape[-1]
        for i in np.ndindex(sizes.shape[:-1]):
            turn = mixing(sizes[i], left)
            left[i][:, :k], right[i][:k] = left[i][:, :k] @ turn, turn.conj().T @ right[i][:k]
            left[i][:, k:] = left[i][:, k:] @ mixing(np.ones(left.shape[-1] - k), left)
            right[i][k:] = mixing(np.ones(right.shape[-2] - k), left) @ right[i][k:]
        return left, sizes, right

    def other_qr(X, mode="reduced"):
        basis, triangle = qr(X)
        signs = rng.choice([-1.0, 1.0], len(triangle))
        triangle = triangle * signs[:, None]
        return triangle if mode == "r" else (basis * signs, triangle)

    def other_eig(X):
        values, vectors = eig(X)
        order = rng.permutation(len(values))
        return values[order], (vectors @ mixing(np.arange(len(values)), vectors))[:, order]

    def other_schur(X, *args, **options):
        T, Z, *count = schur(X, *args, **options)
        signs = rng.choice([-1.0, 1.0], len(T))
        return T * np.outer(signs, signs), Z * signs, *count

    def other_null_space(X, **options):
        basis = null_space(X, **options)
        return basis @ mixing(np.ones(basis.shape[1]), basis)

    with pytest.MonkeyPatch.context() as patch:
        for name, other in {
            "eigh": other_eigh,
            "svd": other_svd,
            "qr": other_qr,
            "eig": other_eig,
        }.items():
            patch.setattr(np.linalg, name, other)
        patch.setattr(scipy.linalg, "schur", other_schur)
        patch.setattr(scipy.linalg, "null_space", other_null_space)
        yield
