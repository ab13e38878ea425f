"""Derivatives of `project`, against finite differences in double precision."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import KyFan, Schatten, project, project_eigenvalues
from tests import reference as ref
from tests.core.inputs import blend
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
    """A point (S, sigma2, kappa) with one batch element for each case, and a direction from it."""
    spectra = np.array([spectrum for spectrum, _ in cases], float)
    kappa = np.array([kappa for _, kappa in cases], float)
    matrices = ref.with_eigenvalues(rng, spectra, dtype)
    direction = (ref.normal(rng, matrices.shape, dtype), *rng.standard_normal((2, len(cases))))
    return (matrices, np.ones(len(cases)), kappa), direction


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
        pytest.param({"norm": KyFan(2)}, GENERIC + TIED[:2], np.float64, marks=pytest.mark.slow),
        pytest.param({"norm": Schatten(3)}, GENERIC + TIED, np.complex128, marks=pytest.mark.slow),
        pytest.param(
            {"norm": Schatten(1.5), "rank": 3}, GENERIC, np.float64, marks=pytest.mark.slow
        ),
        pytest.param({"norm": blend}, GENERIC, np.float64, marks=pytest.mark.slow),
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
    [
        {"backend": "xla"},
        {},
        {"norm": "spectral"},
        {"norm": "nuclear"},
        pytest.param({"norm": Schatten(3)}, marks=pytest.mark.slow),
    ],
    ids=ref.label,
)
def test_single_precision_at_large_kappa_and_any_scale(rng, options):
    """The floor follows the top eigenvalue, although the ceiling equals that to rounding."""
    scale = np.array([1, 1e9, 1e-22, 1e22])
    spectrum = np.array([-30, 300, 7e4, 4e5, 1e6])
    matrices = ref.with_eigenvalues(rng, scale[:, None] * spectrum, np.complex64)
    _, vectors = np.linalg.eigh(ref.widen(matrices))
    floor_reader = ref.rebuild([1, 0, 0, 0, 0], vectors).conj()
    projection = functools.partial(project, **options)

    def floors(point):
        return (floor_reader.astype("c8") * projection(*point)).real.sum()

    point = (matrices, scale.astype("f4"), np.full(4, 5e4, "f4"))
    by_matrix, _, by_kappa = map(np.asarray, jax.grad(floors)(point))
    chex.assert_type(by_matrix, np.complex64)

    in_double = tuple(map(ref.widen, point))
    for matrix_step, kappa_step in (in_double[0], 0), (0, in_double[2]):
        change = ref.central_difference(projection, in_double, (matrix_step, 0, kappa_step))
        wanted = (floor_reader * change).real.sum((1, 2))
        got = (by_matrix * matrix_step).real.sum((1, 2)) + by_kappa * kappa_step
        np.testing.assert_allclose(got, wanted, rtol=5e-3)


@pytest.mark.parametrize("norm", ["frobenius", "spectral", "nuclear", KyFan(2)], ids=ref.label)
def test_subgradients_are_finite_and_do_not_depend_on_the_basis(rng, norm):
    spectra = np.array([[0, 0, 0, 50, 50], [0, 0, 2, 4, 4], [0] * 5, [1] * 5], float)
    matrices = spectra[..., None] * np.eye(5, dtype=complex)
    basis, _ = np.linalg.qr(ref.normal(rng, (5, 5)))
    direction = ref.hermitian(rng, matrices.shape)

    @jax.jit
    def tangent(matrices, direction):
        projection = functools.partial(project, sigma2=1.0, kappa=7.3, norm=norm)
        return jax.jvp(projection, (matrices,), (direction,))[1]

    back = ref.adjoint(basis)
    plain = tangent(matrices, direction)
    turned = tangent(basis @ matrices @ back, basis @ direction @ back)
    chex.assert_tree_all_finite([plain, turned])
    # The last spectrum lies on the floor, where rounding decides the side.
    np.testing.assert_allclose((back @ turned @ basis)[:3], plain[:3], atol=1e-9)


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

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    direction = (np.arange(5.0), 1.0)
    _, got = jax.jvp(gradient, point, direction)
    chex.assert_trees_all_close(got, ref.central_difference(gradient, point, direction), rtol=1e-6)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(loss)(*point, "nuclear")
