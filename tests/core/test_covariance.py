"""`Covariance`'s methods and their derivatives, dense and low-rank."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov import FNE
from tests import reference as ref
from tests.core.inputs import random_direction, snapshots_with_spectra
from tests.reference import check_lowering, error

pytestmark = pytest.mark.usefixtures("unoptimised")


class Answers(NamedTuple):
    matrix: jax.Array
    solved: jax.Array
    whitened: jax.Array
    quadratic: jax.Array
    logdet: jax.Array


def every_method(estimator, snapshots, rows):
    cov = estimator(snapshots)
    return Answers(
        cov.matrix(), cov.solve(rows), cov.whiten(rows), cov.quadratic(rows), cov.logdet()
    )


@pytest.mark.parametrize(("k", "dtype"), [(3, "c8"), (9, "c8"), (3, "f8"), (6, "c16")])
def test_methods_match_dense_algebra(rng, strict, k, dtype):
    snapshots = 3 * ref.normal(rng, (5, k, 6), dtype)
    rows = ref.normal(rng, (2, 6))
    sigma2 = np.array([[0.5], [2.0]])
    matrix = ref.frobenius(ref.covariance(snapshots), sigma2, 9.0)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    solved = rows @ ref.rebuild(eigenvalues**-1, vectors).mT
    wanted = Answers(
        matrix,
        solved,
        whitened=rows @ ref.rebuild(eigenvalues**-0.5, vectors).mT,
        quadratic=(rows.conj() * solved).sum(-1).real,
        logdet=np.log(eigenvalues).sum(-1),
    )

    answers = every_method(FNE(sigma2, 9), snapshots, rows)
    chex.assert_trees_all_equal_shapes(answers, wanted)
    for got, want in zip(answers, wanted, strict=True):
        assert np.finfo(got.dtype).bits == np.finfo(dtype).bits
        assert error(got, want) < 100 * np.finfo(dtype).eps
    cov = FNE(sigma2, 9)(snapshots)
    assert error(cov.eigenvalues, eigenvalues) < 1e-5
    assert error(cov.solve(rows[0]), solved[..., 0, :]) < 1e-5


@pytest.mark.parametrize("k", [3, pytest.param(7, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "estimator",
    [
        FNE(1, 7.3),
        pytest.param(jaxcov.SCM(), marks=pytest.mark.slow),
        jaxcov.AutoFNE(),
        pytest.param(jaxcov.CML(1, 7.3), marks=pytest.mark.slow),
        pytest.param(jaxcov.LedoitWolf(), marks=pytest.mark.slow),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_derivatives_at_ties_and_few_snapshots(rng, estimator, k):
    spectra = np.array(
        [[0.3, 2, 5, 30, 70], [3.0] * 5, [0.4, 0.4, 9, 60, 60], [0.2, 0.3, 0.6, 2, 4]]
    )
    point = estimator, snapshots_with_spectra(rng, spectra, k), ref.normal(rng, (2, 5))
    direction = random_direction(rng, point)
    wanted = ref.central_difference(jax.jit(every_method), point, direction)
    cotangents = jax.tree.map(lambda part: ref.normal(rng, part.shape, part.dtype), wanted)

    @jax.jit
    def derivatives(point):
        _, linear = jax.linearize(every_method, *point)
        return linear(*direction), jax.linear_transpose(linear, *point)(cotangents)

    tangents, gradient = derivatives(point)
    for got, want in zip(tangents, wanted, strict=True):
        assert error(got, want) < 1e-6
    slope = ref.pairing(cotangents, wanted)
    assert ref.pairing(gradient, direction) == pytest.approx(slope, rel=1e-6)


def test_passes_through_jit_and_vmap(rng, strict):
    snapshots = ref.normal(rng, (6, 3, 5))
    steering = ref.normal(rng, 5)
    sigma2 = np.linspace(0.1, 1, 6)
    cov = jax.jit(jax.vmap(lambda sigma2, x: FNE(sigma2, 5.0)(x)))(sigma2, snapshots)
    chex.assert_tree_shape_prefix(cov, (6,))
    wanted = FNE(sigma2, 5.0)(snapshots).solve(steering)
    assert error(cov.solve(steering), wanted) < 1e-12
    assert error(jax.vmap(lambda one: one.solve(steering))(cov), wanted) < 1e-12
    chex.assert_shape(FNE(1, 5)(snapshots[:0]).solve(steering), (0, 5))


def energy(snapshots):
    cov = FNE(1.0, 50.0)(snapshots)
    steering = jnp.ones(snapshots.shape[-1])
    powers = abs(cov.solve(steering)) ** 2 + abs(cov.whiten(steering)) ** 2
    return powers.sum() + cov.logdet().sum()


def test_few_snapshots_never_form_the_full_matrix():
    text = jax.jit(jax.value_and_grad(energy)).lower(jax.ShapeDtypeStruct((4, 777), "c8")).as_text()
    assert "4x777" in text
    assert "777x777" not in text


@pytest.mark.parametrize("span_db", [40, 55, 70, 90])
def test_few_snapshots_hold_a_wide_span_in_single_precision(rng, span_db):
    jammers = ref.normal(rng, (2, 64)) * [[10 ** ((span_db - 18) / 20)], [10 ** (25 / 20)]]
    x = (ref.normal(rng, (20, 12, 2)) @ jammers + ref.normal(rng, (20, 12, 64))).astype("c8")
    probes = np.concatenate([jammers, ref.normal(rng, (3, 64))])
    in_single = jaxcov.FML(5.0)(x).quadratic(probes)
    in_double = jaxcov.FML(5.0)(x.astype("c16")).quadratic(probes)
    np.testing.assert_allclose(in_single, in_double, rtol=0.02)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("k", [3, 9])
def test_lowers_for_accelerators(single_precision, platform, k):
    check_lowering(jax.value_and_grad(energy), platform, jax.ShapeDtypeStruct((64, k, 6), "c8"))


def test_a_transposed_record_is_refused_not_allocated():
    cov = FNE(1.0, 1e3)(np.ones((3, 2_000_000), np.float32))
    with pytest.raises(ValueError, match=r"axis order of snapshots is \(\.\.\., K, N\)"):
        cov.matrix()
    with pytest.raises(ValueError, match=r"expected a vector \(2000000,\)"):
        cov.solve(np.ones(3))
