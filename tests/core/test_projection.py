"""Values of `project`, against NumPy, a convex solver and the paper's closed form."""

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
from tests.reference import BACKENDS, DTYPES, error


def blend(h):
    return h.sum() + 2 * jnp.linalg.norm(h)


NORMS = {
    "frobenius": lambda e: cp.norm(e, "fro"),
    "spectral": lambda e: cp.norm(e, 2),
    "nuclear": lambda e: cp.norm(e, "nuc"),
    KyFan(2): lambda e: cp.lambda_sum_largest(cp.bmat([[e, 0 * e], [0 * e, -e]]), 2),
    blend: lambda e: cp.norm(e, "nuc") + 2 * cp.norm(e, "fro"),
}


def tolerance(dtype):
    return 2e-5 if np.finfo(dtype).bits == 32 else 1e-11


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("dtype", "n"), [*((t, 7) for t in DTYPES), *((np.complex64, n) for n in (1, 2, 32))]
)
def test_every_scale_kappa_and_spectrum(rng, backend, dtype, n):
    spread = rng.exponential(size=n) * np.logspace(-1, 4, n)
    spectra = [spread, 0 * spread, spread * (np.arange(n) >= n // 2), np.full(n, 3.0)]
    spectra += [np.where(np.arange(n) < n // 2, 0.5, 400.0), spread - 5, spread + 1e3]
    scale = np.array([1e-22, 1e-9, 1, 1e9, 1e22])[:, None, None]
    kappa = np.array([1, 1.001, 2, 100, 5e4, 1e25, np.inf])[:, None]
    s = ref.with_eigenvalues(rng, scale[..., None] * np.array(spectra), dtype)
    m = project(s, scale, kappa, backend=backend)
    assert m.dtype == dtype
    assert error(m, ref.frobenius(s, scale, kappa), (-2, -1)) < tolerance(dtype)
    np.testing.assert_array_equal(m, ref.adjoint(m))


@pytest.mark.parametrize(
    "norm", ["spectral", "nuclear", KyFan(2), Schatten(3), blend], ids=ref.label
)
def test_other_norms_scale_and_agree_across_precisions(rng, norm):
    d = np.array([[0, 0, 0.3, 7, 90, 800], [2, 3, 5, 9, 20, 51], [0] * 6, [4] * 6])
    kappa = np.array([1, 2.5, 30, 5e4, 1e25, np.inf])[:, None]
    scale = np.array([1e-22, 1, 1e22])[:, None, None]
    wanted = np.asarray(project_eigenvalues(scale[..., None] * d, scale, kappa, norm=norm))
    assert error(wanted / scale[..., None], np.broadcast_to(wanted[1], wanted.shape), -1) < 1e-11
    got = project_eigenvalues((scale[..., None] * d).astype("f4"), scale, kappa, norm=norm)
    assert got.dtype == np.float32
    assert error(got, wanted, -1) < 2e-5


@pytest.mark.parametrize("norm", NORMS, ids=ref.label)
def test_optimal_on_the_full_matrix_problem(rng, norm):
    dtype = np.complex128 if norm == "frobenius" else np.float64
    spectra = np.array([[0, 0, 3, 40], [0.5, 0.9, 2, 3], [2, 9, 60, 60], [3, 4, 5, 6]])
    matrices, kappa = ref.with_eigenvalues(rng, spectra, dtype), 5.0
    for s, got in zip(matrices, np.asarray(project(matrices, 1.0, kappa, norm=norm)), strict=True):
        kind = {"hermitian" if dtype == np.complex128 else "symmetric": True}
        m, u = cp.Variable((4, 4), **kind), cp.Variable()
        bounds = [m >> u * np.eye(4), m << kappa * u * np.eye(4), u >= 1]
        best = cp.Problem(cp.Minimize(NORMS[norm](m - s)), bounds).solve(cp.CLARABEL)
        d = np.linalg.eigvalsh(got)
        assert d[0] >= 1 - 1e-12 and d[-1] <= kappa * d[0] * (1 + 1e-12)
        m.value = got
        assert NORMS[norm](m - s).value == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("norm", "p"), [("frobenius", 2), ("spectral", "inf"), (Schatten(1.5), 1.5)]
)
@pytest.mark.parametrize("rank", [0, 2])
def test_rank_bound_against_a_solver(rng, norm, p, rank):
    d = np.sort(rng.exponential(size=(4, 6)) * [[0.3], [3], [30], [30]])
    kappa = np.array([4, 4, 3, np.inf])
    results = np.asarray(project_eigenvalues(d, 1.0, kappa, norm=norm, rank=rank))
    for row, k, got in zip(d, kappa, results, strict=True):
        lam, u = cp.Variable(6), cp.Variable()
        bounds = [u >= 1, lam >= u, lam[: 6 - rank] == u, lam <= min(k, 1e4) * u]
        best = cp.Problem(cp.Minimize(cp.norm(lam - row, p)), bounds).solve(cp.CLARABEL)
        assert np.ptp(got[: 6 - rank]) == 0 and got[0] >= 1 and got[-1] <= k * got[0] * (1 + 1e-12)
        assert np.linalg.norm(got - row, float(p)) == pytest.approx(best, rel=1e-6)


def paper_spectral_u(top, bottom, kappa):
    if top <= 1:
        return 1 / kappa
    if bottom <= 1 and (top + bottom - 1) / kappa <= 1:
        return max(top + bottom - 1, 1) / kappa
    return (top + bottom) / (1 + kappa) if bottom <= top / kappa else top / kappa


spectra = st.lists(
    st.sampled_from([0, 0.5, 1, 2, 8]) | st.floats(1e-3, 1e4), min_size=5, max_size=5
)
kappas = st.sampled_from([1.0, 2.0, 4.0]) | st.floats(1, 1e5)


def largest(h):
    return h.max()


def euclidean(h):
    return jnp.linalg.norm(h)


@given(spectra, kappas)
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


@given(spectra, kappas, st.sampled_from([KyFan(2), Schatten(1), Schatten(3)]))
def test_feasible_idempotent_and_the_lowest_minimiser(d, kappa, norm):
    d = np.array(d, float)
    lam = np.asarray(project_eigenvalues(d, 1.0, kappa, norm=norm))
    assert lam.min() >= 1 and lam.max() <= kappa * lam.min() * (1 + 1e-13)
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
    s = ref.covariance(ref.normal(rng, (19, 4, 6))).astype(np.complex64)
    sigma2, kappa = np.full(19, 0.1), np.full(19, 8.0)
    run = jax.jit(lambda *args: project(*args, backend=backend))
    clean = np.asarray(run(s, sigma2, kappa))
    s[2, 0, 3], s[9, 1, 1] = np.nan, np.inf
    sigma2[[4, 5]], kappa[[11, 12]] = (0, np.nan), (0.5, np.nan)
    got, bad = np.asarray(run(s, sigma2, kappa)), np.isin(np.arange(19), [2, 9, 4, 5, 11, 12])
    assert np.isnan(got[bad]).all()
    np.testing.assert_array_equal(got[~bad], clean[~bad])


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
