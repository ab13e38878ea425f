"""jit, vmap, sharding and export, under strict dtype and rank promotion."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov import project
from tests import reference as ref
from tests.reference import BACKENDS, check_lowering, error

pytestmark = pytest.mark.usefixtures("unoptimised", "strict")


def pipeline(x, sigma2, **options):
    return project(jaxcov.sample_covariance(x), sigma2, 6.0, **options)


def energy(x, sigma2, **options):
    return (abs(pipeline(x, sigma2, **options)) ** 2).sum()


@pytest.fixture
def x(rng):
    return ref.normal(rng, (8, 3, 5, 4), np.complex64)


@pytest.mark.parametrize("options", [{"backend": "xla"}, {}, {"norm": "nuclear"}], ids=ref.label)
def test_vmap_matches_batching_forward_and_backward(x, options):
    sigma2 = np.linspace(0.1, 1, 3, dtype="f4")
    f, loss = (functools.partial(g, **options) for g in (pipeline, energy))
    nested = jax.jit(jax.vmap(jax.vmap(f), (0, None)))
    assert error(nested(x, sigma2), f(x, sigma2)) < 1e-5
    over_parameter = jax.vmap(f, (None, 0), 1)(x[:, 0], sigma2)
    assert error(over_parameter, f(x[:, :1], sigma2)) < 1e-5
    each = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(x, sigma2)
    whole = jax.jit(jax.grad(loss, (0, 1)))(x, sigma2)
    assert error(each[0], whole[0]) < 1e-4 and error(each[1].sum(0), whole[1]) < 1e-4


def test_jacobians_agree(rng):
    s = ref.with_eigenvalues(rng, [0.2, 3, 40], np.float64)
    forward, reverse = (j(project)(s, 1.0, 5.0) for j in (jax.jacfwd, jax.jacrev))
    np.testing.assert_allclose(forward, reverse, atol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_empty_batches(backend):
    x = jnp.zeros((2, 0, 5, 3), jnp.complex64)
    assert pipeline(x, 1.0, backend=backend).shape == (2, 0, 3, 3)
    assert jax.grad(energy)(x, 1.0, backend=backend).shape == x.shape
    assert jaxcov.project_eigenvalues(jnp.zeros((0, 3)), 1.0, 2.0).shape == (0, 3)


@pytest.mark.parametrize("options", [{"backend": "xla"}, {}, {"norm": "nuclear"}], ids=ref.label)
def test_shard_map(x, options):
    mesh = jax.make_mesh((4,), ("b",), axis_types=(AxisType.Auto,))
    f = functools.partial(pipeline, **options)
    split = jax.shard_map(f, mesh=mesh, in_specs=(P("b"), P()), out_specs=P("b"))
    got, wanted = (
        jax.jit(jax.value_and_grad(lambda *a, g=g: (abs(g(*a)) ** 2).sum(), (0, 1)))(
            x, np.float32(0.5)
        )
        for g in (split, f)
    )
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert error(a, b) < 1e-4


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_stays_sharded(x, kind):
    mesh = jax.make_mesh((4,), ("b",), axis_types=(kind,))
    placed = jax.device_put(x, NamedSharding(mesh, P("b")))
    m = pipeline(placed, 0.5)
    assert m.sharding.shard_shape(m.shape) == (2, 3, 4, 4)
    for got in m, jax.jit(pipeline)(placed, 0.5):
        assert error(got, ref.frobenius(ref.covariance(x), 0.5, 6.0)) < 2e-5


def test_xla_splits_a_large_batch_and_its_workspace_stops_growing(rng):
    s = ref.covariance(ref.normal(rng, (40_001, 3, 2), np.float64))
    f = jax.jit(lambda s: project(s, 0.3, np.inf, backend="xla"))
    d, u = np.linalg.eigh(s)
    assert error(f(s), ref.rebuild(np.maximum(d, 0.3), u), (-2, -1)) < 1e-11
    small, large = (
        f.lower(jax.ShapeDtypeStruct((b, 4, 4), "c8"))
        .compile()
        .memory_analysis()
        .temp_size_in_bytes
        for b in (2**16, 2**20)
    )
    assert large <= 1.01 * small


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("f", [pipeline, jax.grad(energy, (0, 1))], ids=["forward", "backward"])
def test_accelerator_programs_lower_at_full_precision(single_precision, platform, f):
    text = check_lowering(f, platform, jax.ShapeDtypeStruct((100_000, 5, 4), "c8"), np.float32(1))
    for line in re.findall(r"custom_call @(?:cusolver|Eigh).*", text):
        assert max(map(int, re.findall(r"tensor<(\d+)x4x4", line))) <= 16384
