"""Estimators written as a function of the eigenvalues, of which `NonlinearShrinkage` is one."""

import jax
import jax.numpy as jnp
import nonlinshrink
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcov as jc
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


class Loaded(jc.Estimator):
    amount: float = jc.parameter("power")

    def from_eigenvalues(self, eigenvalues, count):
        return eigenvalues + self.amount


class Given(jc.Estimator):
    rule: object = jc.static()

    def from_eigenvalues(self, eigenvalues, count):
        return self.rule(eigenvalues)


RULES = {
    "smooth": lambda d: jnp.sqrt(d * d + 1),
    "coupled": lambda d: (d + d.mean()) ** 2 / (1 + d.sum()),
    "clipped": lambda d: jnp.maximum(d, 0.7 * d.mean()),
    "falling": lambda d: 1 / (1 + d),
    "two lines": lambda d: jnp.where(d > 1, d + 5, d + 1),
}


@pytest.mark.parametrize("scale", [1e-9, 45.0])
@pytest.mark.parametrize("k", [3, 9])
def test_a_load_is_in_the_datas_own_unit(rng, single_precision, strict, scale, k):
    x = scale * ref.normal(rng, (4, k, 5), "c8")
    loads = scale**2 * np.geomspace(1e-2, 1e6, 4)

    def gradient(estimator):
        return jax.grad(lambda x: estimator(x).quadratic(scale * jnp.arange(5.0)).sum())(x)

    own, shipped = Loaded(loads), jc.DiagonalLoading(loads)
    np.testing.assert_allclose(own(x).eigenvalues, shipped(x).eigenvalues, 1e-4)
    assert ref.error(gradient(own), gradient(shipped), (1, 2)) < 2e-3


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "coupled" else slow) for name in RULES]
)
def test_gradients_are_right_at_ties_and_in_the_null_space(rng, name):
    basis = np.linalg.qr(ref.normal(rng, (5, 5))).Q
    output = jax.jit(lambda x: Given(RULES[name])(x).solve(jnp.arange(5.0)))
    for amplitudes in [1, 1, 1, 4, 4], [1, 1 + 1e-12, 2, 3, 4], [1, 3, 3]:
        check_grads(
            output, (np.array(amplitudes)[:, None] * basis[: len(amplitudes)],), 1, eps=1e-6
        )


def test_a_rule_may_change_the_order(rng):
    cov = Given(RULES["falling"])(ref.normal(rng, (2, 3, 5)))
    assert (np.diff(cov.eigenvalues) >= 0).all()
    rebuilt = (cov.eigenvectors.mT * cov.eigenvalues[:, None]) @ cov.eigenvectors.conj()
    assert ref.error(rebuilt, cov.matrix()) < 1e-12


def test_mistakes_are_named_or_give_nan(rng):
    x = ref.normal(rng, (2, 7, 4))
    with pytest.raises(ValueError, match="must return 4 real numbers"):
        Given(jnp.mean)(x)
    with pytest.raises(ValueError, match="positive, finite power"):
        Loaded(-1.0)
    assert not Given(lambda d: d - 100)(x).converged.any()
    assert jax.jit(lambda load: Loaded(load)(x).converged)(np.array([1.0, 0.0])).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(("k", "n"), [(40, 8), (14, 30), pytest.param(200, 50, marks=slow)])
def test_nonlinear_shrinkage_agrees_with_a_peer(rng, k, n):
    x = rng.standard_normal((k, n)) * np.geomspace(1, 5, n)
    assert ref.error(jc.NonlinearShrinkage()(x).matrix(), nonlinshrink.shrink_cov(x, k=0)) < 1e-8


def test_repeats_zeros_and_dead_channels_add_nothing(rng):
    x, estimator = ref.normal(rng, (32, 8)), jc.NonlinearShrinkage()
    for same in np.tile(x[:4], (8, 1)), np.pad(8**0.5 * x[:4], [(0, 28), (0, 0)]):
        np.testing.assert_allclose(estimator(same).eigenvalues, estimator(x[:4]).eigenvalues)
    dead = estimator(x * (np.arange(8) > 0)).eigenvalues
    np.testing.assert_allclose(dead[1:], estimator(x[:, 1:]).eigenvalues)
    assert dead[0] == dead[1]


@slow
def test_it_nears_the_true_variance_along_each_eigenvector_of_complex_data(rng):
    truth = np.repeat([1.0, 3, 10, 1e5], [20, 20, 20, 4])
    x = ref.normal(rng, (8, 256, 64)) * truth**0.5
    cov = jc.NonlinearShrinkage()(x)
    oracle = abs(cov.eigenvectors) ** 2 @ truth
    assert abs(np.log(cov.eigenvalues / oracle)).mean() < 0.12
    with jax.enable_x64(False):
        np.testing.assert_allclose(jc.NonlinearShrinkage()(x).eigenvalues, cov.eigenvalues, 0.2)


@slow
@pytest.mark.parametrize("k", [3, 14])
def test_its_gradient(rng, k):
    output = jax.jit(lambda x: jc.NonlinearShrinkage()(x).solve(jnp.arange(5.0)))
    check_grads(output, (ref.normal(rng, (k, 5)) * np.geomspace(1, 20, 5),), 1, eps=1e-7)
