"""Derivatives of `project`, against finite differences in double precision."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import KyFan, Schatten, project, project_eigenvalues
from tests import reference as ref
from tests.core.test_projection import blend
from tests.reference import BACKENDS, error, needs_kernel

pytestmark = pytest.mark.usefixtures("unoptimised")

# (eigenvalues, kappa), with sigma2 = 1
GENERIC = [
    ([0.2, 0.6, 3, 8, 14], 50),
    ([0.2, 0.6, 3, 30, 44], 33),
    ([0.2, 0.6, 30, 80, 140], 3.3),
    ([0.1, 2, 5, 9, 400], 1.7),
    ([2, 3, 4, 5, 6], 10),
    ([0.5, 3, 6, 9, 20], np.inf),
    ([0.1, 0.2, 0.3, 0.5, 1.4], 10),
]
TIED = [([3.0] * 5, 10), ([0.3] * 5, 10), ([0, 0, 0, 20, 90], 7.3), ([0.5, 2, 9, 80, 80], 6.1)]


def problem(rng, cases, dtype=np.complex128):
    d, kappa = (np.array(column, float) for column in zip(*cases, strict=True))
    s = ref.with_eigenvalues(rng, d, dtype)
    direction = (ref.normal(rng, s.shape, dtype), *rng.standard_normal((2, len(d))))
    return (s, np.ones(len(d)), kappa), direction


def both_modes(f, point, direction, weight):
    """The tangent, and the gradient of sum(weight * f)."""

    @jax.jit
    def run(point, direction):
        gradient = jax.grad(lambda p: (weight * f(*p)).real.sum())(point)
        return jax.jvp(f, point, direction)[1], gradient

    return run(point, direction)


@pytest.mark.parametrize(
    ("options", "cases", "dtype"),
    [
        ({"backend": "xla"}, GENERIC + TIED, np.complex128),
        pytest.param({"backend": "simd"}, GENERIC + TIED, np.complex128, marks=needs_kernel),
        pytest.param({"backend": "simd"}, GENERIC + TIED, np.float64, marks=needs_kernel),
        ({"rank": 2}, GENERIC + TIED[2:], np.float64),
        ({"norm": "spectral"}, GENERIC + TIED[:2] + TIED[3:], np.complex128),
        ({"norm": "nuclear"}, GENERIC + TIED, np.complex128),
        ({"norm": KyFan(2)}, GENERIC + TIED[:2], np.float64),
        ({"norm": Schatten(3)}, GENERIC + TIED, np.complex128),
        ({"norm": Schatten(1.5), "rank": 3}, GENERIC, np.float64),
        ({"norm": blend}, GENERIC, np.float64),
    ],
    ids=lambda value: ref.label(value) if isinstance(value, dict) else "",
)
def test_forward_and_reverse_match_finite_differences(rng, options, cases, dtype):
    point, direction = problem(rng, cases, dtype)
    f = functools.partial(project, **options)
    weight = ref.normal(rng, point[0].shape, dtype)
    tangent, gradient = both_modes(f, point, direction, weight)
    wanted = ref.central_difference(f, point, direction)
    assert error(tangent, wanted, (-2, -1)) < 2e-5
    assert ref.pairing(gradient, direction) == pytest.approx((weight * wanted).real.sum(), rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"backend": "xla"}, {}, {"norm": "spectral"}, {"norm": "nuclear"}, {"norm": Schatten(3)}],
    ids=ref.label,
)
def test_single_precision_at_large_kappa_and_any_scale(rng, options):
    """The floor follows the top eigenvalue, although the ceiling equals that to rounding."""
    scale = np.array([1, 1e9, 1e-22, 1e22])
    d = np.array([-30, 300, 7e4, 4e5, 1e6])
    s = ref.with_eigenvalues(rng, scale[:, None] * d, np.complex64)
    u = np.linalg.eigh(ref.widen(s))[1]
    weight = ref.rebuild([1, 0, 0, 0, 0], u).conj()  # reads the floor
    f = functools.partial(project, **options)
    point = (s, scale.astype("f4"), np.full(4, 5e4, "f4"))
    by_s, _, by_kappa = jax.grad(lambda p: (weight.astype("c8") * f(*p)).real.sum())(point)
    assert by_s.dtype == np.complex64
    wide = tuple(map(ref.widen, point))
    for direction in (wide[0], 0, 0), (0, 0, wide[2]):
        wanted = (weight * ref.central_difference(f, wide, direction)).real.sum((1, 2))
        got = (np.asarray(by_s) * direction[0]).real.sum((1, 2)) + np.asarray(by_kappa) * direction[
            2
        ]
        np.testing.assert_allclose(got, wanted, rtol=5e-3)


@pytest.mark.parametrize("norm", ["frobenius", "spectral", "nuclear", KyFan(2)], ids=ref.label)
def test_subgradients_are_finite_and_do_not_depend_on_the_basis(rng, norm):
    d = np.array([[0, 0, 0, 50, 50], [0, 0, 2, 4, 4], [0] * 5, [1] * 5], float)
    s = d[..., None] * np.eye(5, dtype=complex)
    q = np.linalg.qr(ref.normal(rng, (5, 5)))[0]
    e = ref.hermitian(rng, s.shape)
    tangent = jax.jit(
        lambda s, e: jax.jvp(lambda s: project(s, 1.0, 7.3, norm=norm), (s,), (e,))[1]
    )
    plain = tangent(s, e)
    turned = tangent(q @ s @ ref.adjoint(q), q @ e @ ref.adjoint(q))
    assert np.isfinite(plain).all() and np.isfinite(turned).all()
    np.testing.assert_allclose((ref.adjoint(q) @ turned @ q)[:3], plain[:3], atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_parameters_alone_and_shared(rng, backend):
    (s, _, _), _ = problem(rng, GENERIC)

    def loss(sigma2, kappa):
        return abs(project(s, sigma2, kappa, backend=backend)).sum()

    got = ref.pairing(jax.grad(loss, (0, 1))(1.1, 12.0), (0.3, 2.0))
    assert got == pytest.approx(ref.central_difference(loss, (1.1, 12.0), (0.3, 2.0)), rel=1e-6)


def test_second_derivatives_of_eigenvalues_are_right_or_refused():
    point = (np.array([30, 0.2, 140, 0.6, 80]), 3.3)

    def loss(d, kappa, norm="frobenius"):
        return jnp.log(project_eigenvalues(d, 1.0, kappa, norm=norm)).sum()

    gradient, direction = jax.jit(jax.grad(loss, (0, 1))), (np.arange(5.0), 1.0)
    got = jax.jvp(gradient, point, direction)[1]
    for a, b in zip(got, ref.central_difference(gradient, point, direction), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(loss)(*point, "nuclear")
