"""A `Covariance`'s eigenvectors, indexing and conversion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcov as jc
from tests import reference as ref

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("estimator", "k"),
    [(jc.AutoFNE(), 3), (jc.SCM(), 9), pytest.param(jc.Autoregressive(), 2, marks=slow)],
)
def test_the_rows_are_an_orthonormal_basis_of_eigenvectors(rng, estimator, k):
    x = ref.normal(rng, (3, k, 6))
    x[0, 1] = x[0, 0]
    cov = estimator(x)
    rows = np.asarray(cov.eigenvectors)
    assert ref.error(rows @ rows.conj().mT, np.broadcast_to(np.eye(6), rows.shape)) < 1e-12
    assert ref.error(rows @ np.asarray(cov).mT, rows * cov.eigenvalues[..., None]) < 1e-12


@pytest.mark.parametrize("k", [3, pytest.param(9, marks=slow)])
def test_the_gradient_of_music_is_right_and_that_of_an_arbitrary_choice_is_nan(rng, k):
    x = ref.normal(rng, (k, 6))
    steering = ref.normal(rng, 6)

    def in_rows(x, rows):
        return (abs(jc.FML(0.1)(x).eigenvectors[rows].conj() @ steering) ** 2).sum()

    for rows in slice(0, 4), slice(5, 6):
        check_grads(jax.jit(lambda x, rows=rows: in_rows(x, rows)), (x,), 1, ["rev"], eps=1e-6)
    assert np.isnan(jax.grad(in_rows)(x, slice(0, 1))).all() == (k < 5)
    assert np.isnan(jax.grad(lambda x: jc.SCM()(x).eigenvectors[-1, 0].real)(x)).all()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.grad(lambda x: abs(jax.grad(in_rows)(x, slice(0, 4))).sum())(x)


def test_indexing_is_numpys_on_the_batch(rng):
    cov = jc.FML(1.0)(ref.normal(rng, (3, 4, 2, 5)), weights=rng.uniform(size=(3, 4, 2)))
    matrices, places = np.asarray(cov), np.arange(12).reshape(3, 4)
    for index in 1, (2, -1), np.s_[..., 1:3], np.s_[None, [0, 2]], places % 5 == 0:
        assert ref.error(cov[index].matrix(), matrices.reshape(12, 5, 5)[places[index]]) < 1e-14
        assert cov[index].count.shape == places[index].shape
    assert ref.error(jax.jit(lambda i: cov[i].matrix())(jnp.array(2)), matrices[2]) < 1e-14
    assert len(list(cov)) == 3 and np.asarray(cov, "c8").dtype == "c8"
    with pytest.raises(IndexError):
        cov[3]
    with pytest.raises(TypeError, match="one estimate"):
        iter(cov[0, 0])
