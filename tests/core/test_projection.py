"""Values of `project`, against NumPy, a convex solver and the paper's closed form."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov import KyFan, Schatten, project, project_eigenvalues
from tests import reference as ref
from tests.core.inputs import blend
from tests.reference import BACKENDS, DTYPES, error

# Each norm of the error M - S, as the convex solver writes it.
NORMS = {
    "frobenius": lambda change: cp.norm(change, "fro"),
    "spectral": lambda change: cp.norm(change, 2),
    "nuclear": lambda change: cp.norm(change, "nuc"),
    KyFan(2): lambda change: cp.lambda_sum_largest(
        cp.bmat([[change, 0 * change], [0 * change, -change]]), 2
    ),
    blend: lambda change: cp.norm(change, "nuc") + 2 * cp.norm(change, "fro"),
}


def tolerance(dtype):
    return 2e-5 if np.finfo(dtype).bits == 32 else 1e-11


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("dtype", "n"), [*((t, 7) for t in DTYPES), *((np.complex64, n) for n in (1, 2, 32))]
)
def test_every_scale_kappa_and_spectrum(rng, backend, dtype, n):
    spread = rng.exponential(size=n) * np.logspace(-1, 4, n)
    is_upper = np.arange(n) >= n // 2
    spectra = [
        spread,
        0 * spread,
        spread * is_upper,  # half the rank
        np.full(n, 3.0),
        np.where(is_upper, 400.0, 0.5),  # two groups of ties
        spread - 5,  # indefinite
        spread + 1e3,
    ]
    scale = np.array([1e-22, 1e-9, 1, 1e9, 1e22])[:, None, None]
    kappa = np.array([1, 1.001, 2, 100, 5e4, 1e25, np.inf])[:, None]
    s = ref.with_eigenvalues(rng, scale[..., None] * np.array(spectra), dtype)
    m = project(s, scale, kappa, backend=backend)
    chex.assert_type(m, dtype)
    assert error(m, ref.frobenius(s, scale, kappa), (-2, -1)) < tolerance(dtype)
    np.testing.assert_array_equal(m, ref.adjoint(m))


@pytest.mark.parametrize(
    "norm",
    [
        "spectral",
        "nuclear",
        pytest.param(KyFan(2), marks=pytest.mark.slow),
        pytest.param(Schatten(3), marks=pytest.mark.slow),
        pytest.param(blend, marks=pytest.mark.slow),
    ],
    ids=ref.label,
)
def test_other_norms_scale_and_agree_across_precisions(rng, norm):
    d = np.array([[0, 0, 0.3, 7, 90, 800], [2, 3, 5, 9, 20, 51], [0] * 6, [4] * 6])
    kappa = np.array([1, 2.5, 30, 5e4, 1e25, np.inf])[:, None]
    scale = np.array([1e-22, 1, 1e22])[:, None, None]
    wanted = np.asarray(project_eigenvalues(scale[..., None] * d, scale, kappa, norm=norm))
    assert error(wanted / scale[..., None], np.broadcast_to(wanted[1], wanted.shape), -1) < 1e-11
    got = project_eigenvalues((scale[..., None] * d).astype("f4"), scale, kappa, norm=norm)
    chex.assert_type(got, np.float32)
    assert error(got, wanted, -1) < 2e-5


@pytest.mark.parametrize("norm", NORMS, ids=ref.label)
def test_optimal_on_the_full_matrix_problem(rng, norm):
    dtype = np.complex128 if norm == "frobenius" else np.float64
    spectra = np.array([[0, 0, 3, 40], [0.5, 0.9, 2, 3], [2, 9, 60, 60], [3, 4, 5, 6]])
    matrices = ref.with_eigenvalues(rng, spectra, dtype)
    kappa = 5.0
    kind = {"hermitian": True} if dtype == np.complex128 else {"symmetric": True}
    results = np.asarray(project(matrices, 1.0, kappa, norm=norm))
    for sample, got in zip(matrices, results, strict=True):
        estimate = cp.Variable((4, 4), **kind)
        floor = cp.Variable()
        distance = NORMS[norm](estimate - sample)
        bounds = [estimate >> floor * np.eye(4), estimate << kappa * floor * np.eye(4), floor >= 1]
        best = cp.Problem(cp.Minimize(distance), bounds).solve(cp.CLARABEL)

        eigenvalues = np.linalg.eigvalsh(got)
        assert eigenvalues[0] >= 1 - 1e-12
        assert eigenvalues[-1] <= kappa * eigenvalues[0] * (1 + 1e-12)
        estimate.value = got
        assert distance.value == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("norm", "p"), [("frobenius", 2), ("spectral", "inf"), (Schatten(1.5), 1.5)]
)
@pytest.mark.parametrize("rank", [0, 2])
def test_rank_bound_against_a_solver(rng, norm, p, rank):
    spectra = np.sort(rng.exponential(size=(4, 6)) * [[0.3], [3], [30], [30]])
    kappas = np.array([4, 4, 3, np.inf])
    results = np.asarray(project_eigenvalues(spectra, 1.0, kappas, norm=norm, rank=rank))
    for spectrum, kappa, got in zip(spectra, kappas, results, strict=True):
        values = cp.Variable(6)
        floor = cp.Variable()
        bounds = [
            floor >= 1,
            values >= floor,
            values[: 6 - rank] == floor,
            values <= min(kappa, 1e4) * floor,
        ]
        best = cp.Problem(cp.Minimize(cp.norm(values - spectrum, p)), bounds).solve(cp.CLARABEL)
        assert np.ptp(got[: 6 - rank]) == 0
        assert got[0] >= 1
        assert got[-1] <= kappa * got[0] * (1 + 1e-12)
        assert np.linalg.norm(got - spectrum, float(p)) == pytest.approx(best, rel=1e-6)


def paper_spectral_u(top, bottom, kappa):
    """u* of Theorem III.5, case by case, for sigma2 = 1."""
    if top <= 1:
        return 1 / kappa
    if bottom <= 1 and (top + bottom - 1) / kappa <= 1:
        return max(top + bottom - 1, 1) / kappa
    return (top + bottom) / (1 + kappa) if bottom <= top / kappa else top / kappa


SPECTRA = st.lists(
    st.sampled_from([0, 0.5, 1, 2, 8]) | st.floats(1e-3, 1e4), min_size=5, max_size=5
)
KAPPAS = st.sampled_from([1.0, 2.0, 4.0]) | st.floats(1, 1e5)


def largest(changes):
    """The spectral norm, as a function that only the general search can take."""
    return changes.max()


def euclidean(changes):
    """The Frobenius norm, in the same way."""
    return jnp.linalg.norm(changes)


@given(SPECTRA, KAPPAS)
def test_closed_forms_and_the_general_search_agree(d, kappa):
    d = np.array(d, float)
    u = paper_spectral_u(d.max(), d.min(), kappa)
    spectral = np.minimum(kappa * u, np.maximum(d, max(1, u)))
    frobenius = ref.frobenius_eigenvalues(d, 1.0, kappa)
    pairs = (
        ("spectral", spectral),
        (largest, spectral),
        ("frobenius", frobenius),
        (euclidean, frobenius),
    )
    for norm, wanted in pairs:
        np.testing.assert_allclose(
            project_eigenvalues(d, 1.0, kappa, norm=norm), wanted, rtol=1e-10
        )


@given(SPECTRA, KAPPAS, st.sampled_from([KyFan(2), Schatten(1), Schatten(3)]))
def test_feasible_idempotent_and_the_lowest_minimiser(d, kappa, norm):
    d = np.array(d, float)
    lam = np.asarray(project_eigenvalues(d, 1.0, kappa, norm=norm))
    assert lam.min() >= 1
    assert lam.max() <= kappa * lam.min() * (1 + 1e-13)
    np.testing.assert_allclose(project_eigenvalues(lam, 1.0, kappa, norm=norm), lam, rtol=1e-12)

    def cost(ceiling):
        h = np.sort(abs(np.clip(d, max(1, ceiling / kappa), ceiling) - d))
        return h[-2:].sum() if norm == KyFan(2) else np.linalg.norm(h, norm.p)

    best = cost(lam.max())
    assert all(best <= cost(c) + 1e-11 * d.max() for c in np.geomspace(1, 2e4, 60))
    if lam.max() > 1.01:
        assert cost(lam.max() / 1.01) > best


def test_spectral_norm_trims_the_top_even_with_no_condition_bound():
    np.testing.assert_allclose(
        project_eigenvalues([0.25, 10], 1, np.inf, norm="spectral"), [1, 9.25]
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_bad_element_spoils_only_itself(rng, backend):
    matrices = ref.covariance(ref.normal(rng, (19, 4, 6))).astype(np.complex64)
    sigma2 = np.full(19, 0.1)
    kappa = np.full(19, 8.0)
    run = jax.jit(lambda *args: project(*args, backend=backend))
    clean = np.asarray(run(matrices, sigma2, kappa))

    matrices[2, 0, 3] = np.nan
    matrices[9, 1, 1] = np.inf
    sigma2[[4, 5]] = 0, np.nan
    kappa[[11, 12]] = 0.5, np.nan
    is_bad = np.isin(np.arange(19), [2, 9, 4, 5, 11, 12])
    got = np.asarray(run(matrices, sigma2, kappa))
    assert np.isnan(got[is_bad]).all()
    np.testing.assert_array_equal(got[~is_bad], clean[~is_bad])


def test_sample_covariance(rng):
    x = ref.normal(rng, (9, 5, 3))
    wanted = np.mean(x[..., :, None] * x[..., None, :].conj(), axis=1)
    np.testing.assert_allclose(jaxcov.sample_covariance(x), wanted, atol=1e-14)
    assert jaxcov.sample_covariance(np.full((2, 1), 30000, np.int16)) == 9e8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: project(np.ones((3, 2)), 1, 2), "sample_covariance"),
        (lambda: project(np.eye(2), 0, 2), "sigma2 must be a positive"),
        (lambda: project(np.eye(2), np.nan, 2), "sigma2 must be a positive"),
        (lambda: project(np.eye(2), 1j, 2), "must be real"),
        (lambda: project(np.eye(2, dtype="f4"), 1e-60, 2), "double precision"),
        (lambda: project(np.eye(2), 1, [2, 0.5]), "kappa must be .* got 0.5"),
        (lambda: jax.jit(lambda s: project(s, -1.0, 2))(np.eye(2)), "sigma2"),
        (lambda: project(np.ones((3, 2, 2)), np.ones(2), 2), "do not broadcast"),
        (lambda: project(np.eye(2), 1, 2, norm="fro"), "unknown norm"),
        (lambda: project(np.eye(2), 1, 2, norm=lambda h: h), "one number"),
        (lambda: project(np.eye(2), 1, 2, rank=-1), "at least 0"),
        (lambda: project(np.eye(2), 1, 2, backend="gpu"), "backend must be"),
        (lambda: project_eigenvalues([1j], 1, 2), "must be real"),
        (lambda: jaxcov.sample_covariance(np.ones(3)), r"x\[None\]"),
        (lambda: jaxcov.sample_covariance(np.ones((2, 100_000))), "axis order"),
        (lambda: Schatten(0.5), "at least 1"),
        (lambda: KyFan(1.5), "integer"),
    ],
)
def test_errors_name_cause_and_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
