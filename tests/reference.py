"""Matrix factories, and independent answers in double-precision NumPy."""

import re

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxcov.linalg import simd

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
needs_kernel = pytest.mark.skipif(not simd.status().instruction_set, reason=simd.status().reason)
BACKENDS = ["xla", pytest.param("simd", marks=needs_kernel)]


def normal(rng, shape, dtype=np.complex128):
    x = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        x = (x + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return x.astype(dtype)


def adjoint(a):
    return np.conj(np.swapaxes(a, -1, -2))


def hermitian(rng, shape, dtype=np.complex128):
    a = normal(rng, shape, dtype)
    return (a + adjoint(a)) / 2


def rebuild(d, u):
    return (u * np.asarray(d)[..., None, :]) @ adjoint(u)


def widen(a):
    return np.asarray(a).astype(np.result_type(a.dtype, np.float64))


def with_eigenvalues(rng, d, dtype=np.complex128):
    d = np.asarray(d, float)
    u, _ = np.linalg.qr(widen(normal(rng, (*d.shape, d.shape[-1]), dtype)))
    a = rebuild(d, u)
    return ((a + adjoint(a)) / 2).astype(dtype)


def covariance(x):
    x = widen(x)
    return np.swapaxes(x, -1, -2) @ x.conj() / x.shape[-2]


def frobenius_eigenvalues(d, sigma2, kappa):
    """By root-finding on the slope, with no breakpoints."""
    d = np.asarray(d, float) / sigma2
    if np.isinf(kappa):
        return sigma2 * np.maximum(d, 1)

    def slope(u):
        return np.maximum(u - d, 0).sum() - kappa * np.maximum(d - kappa * u, 0).sum()

    u = 1 if slope(1) >= 0 else brentq(slope, 1, d.max(), xtol=1e-300, rtol=1e-15, maxiter=500)
    return sigma2 * np.clip(d, u, kappa * u)


def frobenius(s, sigma2, kappa):
    d, u = np.linalg.eigh(widen(s))
    rule = np.vectorize(frobenius_eigenvalues, signature="(n),(),()->(n)")
    return rebuild(rule(d, sigma2, kappa), u)


def error(got, wanted, axis=None):
    """The worst relative error, in the 2-norm over `axis`."""
    got, wanted = np.asarray(got), np.asarray(wanted)
    scale = np.maximum(np.abs(wanted).max(axis, keepdims=True), 1e-300).astype(float)
    difference, size = (np.sum(np.abs(a / scale) ** 2, axis) for a in (got - wanted, wanted))
    return np.sqrt(difference / np.maximum(size, 1e-300)).max()


def central_difference(f, point, direction, step=1e-6):
    ends = [
        f(*jax.tree.map(lambda p, t, h=h: p + h * t, tuple(point), tuple(direction)))
        for h in (step, -step)
    ]
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), *ends)


def pairing(gradient, direction):
    """The directional derivative that jax.grad's result stands for."""
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    return sum(np.sum(np.asarray(g) * t).real for g, t in pairs)


def label(value):
    """A test id with no memory address in it."""
    return re.sub(r" at 0x\w+", "", str(value))


def nearest_outside_guard(cell, length, train, guard):
    others = [i for i in range(length) if abs(i - cell) > guard]
    return sorted(sorted(others, key=lambda i: abs(i - cell))[: 2 * train])


def dense_statistics(m, cell, s, k):
    w = np.linalg.solve(m, s.T).T
    matched = abs(w.conj() @ cell) ** 2 / (w.conj() * s).sum(-1).real
    energy = (cell.conj() @ np.linalg.solve(m, cell)).real
    return matched, matched / (k + energy), matched / energy


def check_lowering(f, platform, *arguments):
    text = jax.export.export(jax.jit(f), platforms=[platform])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets and not any(re.search("jaxcov|lapack|callback", name) for name in targets)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    return text
