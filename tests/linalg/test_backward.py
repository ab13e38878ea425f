"""The kernel's floor and backward passes, held to their definitions in JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov import linalg, rules
from jaxcov.linalg import platforms
from jaxcov.rules.noise_floor import white_floor
from tests import reference as ref

pytestmark = [ref.needs_kernel, pytest.mark.usefixtures("unoptimised")]

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def hard_spectra(rng, count, size):
    """Ascending eigenvalues, K and N: jammers of any span, with ties, zeros and fractional K."""
    span_db = rng.uniform(0, 110, (count, 1))
    is_jammer = rng.uniform(size=(count, size)) < rng.uniform(size=(count, 1))
    jammers = 10 ** (span_db * rng.uniform(0.3, 1, (count, size)) / 10)
    eigenvalues = rng.gamma(rng.choice([1, 4, 100], (count, 1)), size=(count, size))
    eigenvalues = eigenvalues * np.where(is_jammer, jammers, 1)
    eigenvalues[::5] = 2 ** np.round(np.log2(eigenvalues[::5]))
    eigenvalues = np.sort(eigenvalues)
    eigenvalues[::7, : size // 3] *= 1e-9

    full_rank = rng.integers(max(size - 2, 1), size + 1, count)
    other = full_rank * rng.choice([1, 1.5, 2, 4, 30, 1e4], count)
    is_few = rng.uniform(size=count) < 0.5
    k = np.where(is_few, full_rank, other)
    k[::2] = np.maximum(k[::2] * rng.uniform(0.6, 1, len(k[::2])), 1)
    return eigenvalues / eigenvalues[:, -1:], k, np.where(is_few, np.ceil(other), full_rank)


def floor_and_log_rates(rule, eigenvalues, k, n):
    """The floor, and the derivatives of its logarithm in those of the eigenvalues and of K."""
    floor, pull_back = jax.vjp(lambda *point: rule(*point, n), eigenvalues, k)
    by_eigenvalues, by_k = pull_back(1 / floor)
    # A tiny eigenvalue moves on the floor's scale.
    steps = jnp.maximum(eigenvalues, floor[:, None])
    return floor, jnp.concatenate([by_eigenvalues * steps, (by_k * k)[:, None]], -1)


@pytest.mark.parametrize(("size", "dtype"), [(8, "f4"), (8, "f8"), slow(1, "f8"), slow(21, "f4")])
def test_the_floor_and_its_gradient_match_their_definition(rng, size, dtype):
    point = [part.astype(dtype) for part in hard_spectra(rng, 4001, size)]
    run = jax.jit(floor_and_log_rates, static_argnums=0)
    floor, rates = run(white_floor, *point)
    wanted_floor, wanted_rates = run(white_floor.__wrapped__, *point)
    assert floor.dtype == rates.dtype == dtype
    floor_errors = abs(floor / wanted_floor - 1)
    rate_errors = abs(rates - wanted_rates).max(-1) / (1 + abs(wanted_rates).max(-1))
    eps = np.finfo(dtype).eps
    assert floor_errors.max() < 1e4 * eps
    assert rate_errors.max() < 1e5 * eps


def test_a_bad_spectrum_spoils_its_own_floor_alone(rng):
    eigenvalues, k, n = hard_spectra(rng, 12, 5)
    run = jax.jit(functools.partial(floor_and_log_rates, white_floor))
    clean = run(eigenvalues, k, n)
    eigenvalues[1, 2] = np.nan
    eigenvalues[4, -1] = np.inf
    k[6] = np.nan
    is_bad = np.isin(np.arange(12), [1, 4, 6])
    for got, wanted in zip(run(eigenvalues, k, n), clean, strict=True):
        assert np.isnan(got[is_bad]).all()
        np.testing.assert_array_equal(got[~is_bad], wanted[~is_bad])


@pytest.mark.parametrize(
    ("likelihood", "dtype"), [(False, "f4"), slow(True, "f4"), slow(False, "f8"), slow(True, "f8")]
)
def test_the_gradient_of_a_clip_matches_its_definition(rng, likelihood, dtype):
    # There are ties and zeros, but no value lies on a bound, where either side would be right.
    powers = 10 ** (rng.integers(-6, 12, (3000, 6)) / 2)
    eigenvalues = np.sort(powers * (rng.uniform(size=(3000, 6)) > 0.2))
    sigma2 = rng.choice([1e-20, 1.3, 3.3e2, -1], 3000)
    kappa = rng.choice([1.07, 7.3, 5.1e4, np.inf, 0.5], 3000)
    point = [part.astype(dtype) for part in (eigenvalues, sigma2, kappa)]
    cotangent = rng.uniform(1, 2, eigenvalues.shape).astype(dtype)
    definition = functools.partial(rules.balanced.__wrapped__, likelihood=likelihood)

    def results(rule):
        values, pull_back, free = jax.vjp(lambda *point: (*rule(*point),), *point, has_aux=True)
        return values, free, *pull_back(cotangent)

    in_lanes = functools.partial(rules.balanced, likelihood=likelihood)
    run = jax.jit(results, static_argnums=0)
    is_valid = (sigma2 > 0) & (kappa >= 1)
    values, free, *rates, by_kappa = (part[is_valid] for part in run(in_lanes))
    wanted_values, wanted_free, *wanted_rates, wanted_by_kappa = (
        part[is_valid] for part in run(definition)
    )
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_array_equal(free, wanted_free)
    for got, wanted in zip([values, *rates], [wanted_values, *wanted_rates], strict=True):
        np.testing.assert_allclose(got, wanted, rtol=tolerance)
    # This one is a difference of terms as large as the top eigenvalue over kappa.
    size = abs(wanted_by_kappa) + (eigenvalues[:, -1] / kappa)[is_valid]
    assert (abs(by_kappa - wanted_by_kappa) <= tolerance * size).all()


def loss(cov, rows, unit=1.0):
    """Every method, each at a scale near 1 for data whose power is `unit`."""
    parts = (
        cov.solve(rows) * unit,
        cov.whiten(rows) * unit**0.5,
        cov.quadratic(rows) * unit,
        cov.matrix() * (0.01 / unit),
        cov.logdet(),
    )
    return sum(jnp.sin(0.1 * part.real + 0.2 * part.imag + 0.3).sum() for part in parts)


def check_gradient(function, *point, tolerance):
    """The kernel's gradient in every argument, against that of a program with no kernel."""
    gradient = jax.jit(jax.grad(function, range(len(point))))
    got = gradient(*point)
    with linalg.exporting(True):
        wanted = gradient(*point)
    for leaf, wanted_leaf in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert leaf.dtype == wanted_leaf.dtype
        assert ref.error(np.ravel(ref.widen(leaf)), np.ravel(ref.widen(wanted_leaf))) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "k", "n", "dtype", "unit"),
    [
        (jaxcov.FNE(2e-20, 9.0), 9, 4, "c8", 1e-20),
        (jaxcov.AutoFNE(), 5, 17, "c8", 1e20),
        (jaxcov.SCM(), 3, 6, "f8", 1.0),
        (jaxcov.CML(2.0, 9.0), 20, 17, "f4", 1.0),
    ],
    ids=ref.label,
)
def test_gradients_match_their_definition(rng, strict, estimator, k, n, dtype, unit):
    x = ref.normal(rng, (11, k, n), dtype) * (np.geomspace(1, 8, n) * unit**0.5).astype(dtype)
    rows = ref.normal(rng, (11, 3, n), np.result_type(dtype, "c8"))  # complex, even on real data

    def function(x, rows):
        return loss(estimator(x), rows, unit)

    check_gradient(function, x, rows, tolerance=3e3 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("k", [4, 9])
def test_gradients_under_weights_match_their_definition(rng, k):
    x = ref.normal(rng, (9, k, 6)) * np.geomspace(1, 30, 6)
    weights = rng.uniform(1, 2, (9, k))
    weights[::2, 1] = 0
    rows = ref.normal(rng, (2, 6))

    def function(x, weights):
        return loss(jaxcov.AutoFNE()(x, weights=weights), rows)

    check_gradient(function, x, weights, tolerance=1e-10)


@pytest.mark.slow
def test_gradients_from_a_matrix_match_their_definition(rng):
    matrices = ref.covariance(ref.normal(rng, (9, 12, 5)) * np.geomspace(1, 30, 5))
    rows = ref.normal(rng, (2, 5))

    def function(matrices, count):
        return loss(jaxcov.AutoFNE().from_matrix(matrices, count), rows)

    check_gradient(function, matrices, rng.uniform(3, 60, 9), tolerance=1e-10)


def test_single_precision_keeps_the_gradient_along_a_jammer(rng):
    """The gradient is least in the jammer's direction, where the snapshots are greatest."""
    jammer = ref.normal(rng, (16, 32, 1)) * ref.normal(rng, 8)
    noise = ref.normal(rng, jammer.shape)
    steering = ref.normal(rng, 8)

    def power(x):
        return jaxcov.FML(2.0)(x).solve(steering).real.sum()

    x = 100 * jammer + noise
    by_x = jax.jit(jax.grad(power))(x.astype("c8"))
    by_amplitude = ref.pairing(ref.widen(by_x), jammer)
    with linalg.exporting(True):
        wanted = ref.pairing(jax.jit(jax.grad(power))(x), jammer)
    assert by_amplitude == pytest.approx(wanted, rel=0.02)


def filter_power(x, steering):
    return (abs(jaxcov.AutoFNE()(x).solve(steering)) ** 2).sum()


@pytest.mark.skipif(platforms.runs_as_gpu(), reason="a GPU's program has no kernel")
@pytest.mark.parametrize("k", [16, slow(3)])
def test_a_gradient_on_a_cpu_leaves_no_product_to_xla(k):
    shapes = jax.ShapeDtypeStruct((64, k, 4), "c8"), jax.ShapeDtypeStruct((64, 1, 4), "c8")
    lowered = jax.jit(jax.grad(filter_power, (0, 1))).lower(*shapes)
    assert "dot_general" not in lowered.as_text()


@pytest.mark.slow
def test_every_transformation_gives_the_same_gradient(rng, strict):
    x = ref.normal(rng, (16, 7, 4)) * np.geomspace(1, 30, 4)
    steering = ref.normal(rng, (16, 1, 4))
    gradient = jax.grad(filter_power, (0, 1))
    with linalg.exporting(True):
        wanted = jax.jit(gradient)(x, steering)

    def of_sum(function):
        return jax.grad(lambda *point: function(*point).sum(), (0, 1))

    def transposed_thrice(*point):
        _, linear = jax.linearize(filter_power, *point)
        once = jax.linear_transpose(linear, *point)
        twice = jax.linear_transpose(once, 1.0)
        return jax.linear_transpose(twice, point)((1.0,))[0]

    mesh = jax.make_mesh((4,), ("b",), axis_types=(AxisType.Auto,))
    on_each_device = jax.shard_map(
        lambda *point: filter_power(*point)[None], mesh=mesh, in_specs=P("b"), out_specs=P("b")
    )
    explicit = NamedSharding(jax.make_mesh((4,), ("b",), axis_types=(AxisType.Explicit,)), P("b"))
    results = [
        jax.jit(function)(x, steering)
        for function in (
            jax.vmap(gradient),
            of_sum(jax.vmap(filter_power)),
            of_sum(on_each_device),
            of_sum(lambda *point: jax.lax.map(lambda one: filter_power(*one), point, batch_size=4)),
            jax.jacrev(filter_power, (0, 1)),
            transposed_thrice,
        )
    ]
    with jax.set_mesh(explicit.mesh):
        results.append(jax.jit(gradient)(*jax.device_put((x, steering), explicit)))
    for result in results:
        for got, want in zip(result, wanted, strict=True):
            assert ref.error(np.asarray(got), want) < 1e-10


@pytest.mark.slow
def test_one_estimate_that_many_rows_share(rng):
    x = ref.normal(rng, (7, 4)) * np.geomspace(1, 30, 4)
    steering = ref.normal(rng, (16, 1, 4))
    with linalg.exporting(True):
        wanted = jax.jit(jax.grad(filter_power, (0, 1)))(x, steering)

    def mapped(x, steering):
        return jax.vmap(filter_power, (None, 0))(x, steering).sum()

    def on_each_device(x, steering):
        mesh = jax.make_mesh((4,), ("b",), axis_types=(AxisType.Auto,))
        return jax.shard_map(
            lambda x, steering: filter_power(x, steering[:, 0])[None],
            mesh=mesh,
            in_specs=(P(), P("b")),
            out_specs=P("b"),
        )(x, steering).sum()

    for function in filter_power, mapped, on_each_device:
        for got, want in zip(jax.jit(jax.grad(function, (0, 1)))(x, steering), wanted, strict=True):
            assert ref.error(got, want) < 1e-10
