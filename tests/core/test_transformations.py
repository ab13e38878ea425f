"""jit, vmap, sharding and export, under strict dtype and rank promotion."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov import linalg, project
from tests import reference as ref
from tests.reference import BACKENDS, check_lowering, error

pytestmark = pytest.mark.usefixtures("unoptimised", "strict")


def estimate(x, sigma2, **options):
    return project(jaxcov.sample_covariance(x), sigma2, 6.0, **options)


def energy(x, sigma2, **options):
    return (abs(estimate(x, sigma2, **options)) ** 2).sum()


@pytest.fixture
def x(rng):
    """Snapshots with K = 5 and N = 4, in a batch of (8, 3)."""
    return ref.normal(rng, (8, 3, 5, 4), np.complex64)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"backend": "xla"}, marks=pytest.mark.slow),
        {},
        pytest.param({"norm": "nuclear"}, marks=pytest.mark.slow),
    ],
    ids=ref.label,
)
def test_vmap_matches_batching_forward_and_backward(x, options):
    sigma2 = np.linspace(0.1, 1, 3, dtype="f4")
    forward = functools.partial(estimate, **options)
    nested = jax.jit(jax.vmap(jax.vmap(forward), (0, None)))
    assert error(nested(x, sigma2), forward(x, sigma2)) < 1e-5
    over_parameter = jax.vmap(forward, (None, 0), 1)(x[:, 0], sigma2)
    assert error(over_parameter, forward(x[:, :1], sigma2)) < 1e-5

    gradient = jax.grad(functools.partial(energy, **options), (0, 1))
    each_by_x, each_by_sigma2 = jax.jit(jax.vmap(gradient, (0, None)))(x, sigma2)
    by_x, by_sigma2 = jax.jit(gradient)(x, sigma2)
    assert error(each_by_x, by_x) < 1e-4
    assert error(each_by_sigma2.sum(0), by_sigma2) < 1e-4


def test_jacobians_agree(rng):
    point = ref.with_eigenvalues(rng, [0.2, 3, 40], np.float64), 1.0, 5.0
    forward = jax.jacfwd(project)(*point)
    reverse = jax.jacrev(project)(*point)
    np.testing.assert_allclose(forward, reverse, atol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_empty_batches(backend):
    x = jnp.zeros((2, 0, 5, 3), jnp.complex64)
    chex.assert_shape(estimate(x, 1.0, backend=backend), (2, 0, 3, 3))
    chex.assert_equal_shape([jax.grad(energy)(x, 1.0, backend=backend), x])
    chex.assert_shape(jaxcov.project_eigenvalues(jnp.zeros((0, 3)), 1.0, 2.0), (0, 3))


@pytest.mark.parametrize(
    "options",
    [{"backend": "xla"}, {}, pytest.param({"norm": "nuclear"}, marks=pytest.mark.slow)],
    ids=ref.label,
)
def test_shard_map(x, options):
    def energy_and_gradients(function):
        def loss(x, sigma2):
            return (abs(function(x, sigma2)) ** 2).sum()

        return jax.jit(jax.value_and_grad(loss, (0, 1)))(x, np.float32(0.5))

    mesh = jax.make_mesh((4,), ("b",), axis_types=(AxisType.Auto,))
    whole = functools.partial(estimate, **options)
    split = jax.shard_map(whole, mesh=mesh, in_specs=(P("b"), P()), out_specs=P("b"))
    got = energy_and_gradients(split)
    wanted = energy_and_gradients(whole)
    chex.assert_trees_all_equal_shapes_and_dtypes(got, wanted)
    for leaf, wanted_leaf in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert error(leaf, wanted_leaf) < 1e-4


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_stays_sharded(x, kind):
    mesh = jax.make_mesh((4,), ("b",), axis_types=(kind,))
    placed = jax.device_put(x, NamedSharding(mesh, P("b")))
    m = estimate(placed, 0.5)
    assert m.sharding.shard_shape(m.shape) == (2, 3, 4, 4)
    for got in m, jax.jit(estimate)(placed, 0.5):
        assert error(got, ref.frobenius(ref.covariance(x), 0.5, 6.0)) < 2e-5


def test_xla_splits_a_large_batch_and_its_workspace_stops_growing(rng):
    matrices = ref.covariance(ref.normal(rng, (40_001, 3, 2), np.float64))
    floored = jax.jit(lambda matrices: project(matrices, 0.3, np.inf, backend="xla"))
    eigenvalues, vectors = np.linalg.eigh(matrices)
    wanted = ref.rebuild(np.maximum(eigenvalues, 0.3), vectors)
    assert error(floored(matrices), wanted, (-2, -1)) < 1e-11

    def workspace_bytes(batch):
        compiled = floored.lower(jax.ShapeDtypeStruct((batch, 4, 4), "c8")).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    chunk = linalg.chunk_length(4 * 4)
    assert workspace_bytes(64 * chunk) <= 1.01 * workspace_bytes(4 * chunk)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("f", [estimate, jax.grad(energy, (0, 1))], ids=["forward", "backward"])
def test_accelerator_programs_lower_at_full_precision(single_precision, platform, f):
    text = check_lowering(f, platform, jax.ShapeDtypeStruct((100_000, 5, 4), "c8"), np.float32(1))
    for line in re.findall(r"custom_call @(?:cusolver|Eigh).*", text):
        assert max(map(int, re.findall(r"tensor<(\d+)x4x4", line))) <= 16384
