"""The kernel's beam search and gather, against NumPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxcov import linalg
from jaxcov.pipeline.geometry import Grid
from jaxcov.pipeline.stages.neighbours import of_all
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("unoptimised")

ARRAYS = {
    "line": 0.5 * np.arange(5)[:, None],
    "uneven line": np.array([[0], [0.4], [1.3]]),
    "plane": 0.5 * np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 0, 1], [1, 0, 1]]),
    "with depth": np.array([[0, 0], [0.5, 0.1], [0.2, 0.6], [-0.3, 0.4]]),
    "one channel": np.zeros((1, 1)),
}


def beams_of(name, azimuths=None):
    grid = Grid.of(ARRAYS[name], 3, azimuths)
    return linalg.Beams(grid.steering(grid.coordinates()), grid.opposites(), grid.neighbours().T)


@pytest.mark.parametrize("azimuths", [None, 7, 8])
@pytest.mark.parametrize("name", ARRAYS)
def test_opposite_directions_have_conjugate_steering_vectors(name, azimuths):
    beams = beams_of(name, azimuths)
    steering, opposites = beams.steering, beams.opposites
    has_one = opposites != np.arange(len(opposites))
    np.testing.assert_allclose(steering[opposites][has_one], steering[has_one].conj(), atol=1e-12)
    np.testing.assert_array_equal(opposites[opposites], np.arange(len(opposites)))
    assert has_one.any() == (name not in ("with depth", "one channel"))


@pytest.mark.parametrize("as_xla", [False, True])
@pytest.mark.parametrize(
    ("name", "dtype", "power"),
    [(name, np.complex128, 1.0) for name in ARRAYS]
    + [("line", np.complex64, power) for power in (1e-30, 1e30)],
)
def test_best_beam(rng, name, dtype, power, as_xla):
    beams = beams_of(name)
    directions, channels = beams.steering.shape
    cells = ref.normal(rng, (19, 3, channels), np.complex128) * power**0.5
    solved = cells * rng.uniform(0.5, 2, (19, 1, channels)) / power
    gains = rng.uniform(0.5, 2, (19, directions)) / power
    table = abs(solved @ beams.steering.conj().T) ** 2 / gains[:, None]
    best = table.argmax(-1)

    real = np.finfo(dtype).dtype
    with linalg.exporting(as_xla):
        search = jax.jit(lambda *operands: linalg.best_beam(beams, *operands))
        found = search(solved.astype(dtype), gains.astype(real), cells.astype(dtype))
    np.testing.assert_array_equal(found.direction, best)
    tolerance = 20 * np.finfo(dtype).eps
    powers = np.take_along_axis(table, beams.neighbours[best], -1).swapaxes(1, 2)
    assert ref.error(found.powers, powers) < tolerance
    assert ref.error(found.energy, np.vecdot(cells, solved).real) < tolerance
    np.testing.assert_allclose(found.gain, np.take_along_axis(gains, best, -1), tolerance)


def test_a_bad_block_spoils_only_itself_and_an_empty_one_is_zero(rng):
    beams = beams_of("line")
    solved = ref.normal(rng, (3, 2, 5), np.complex64)
    gains = np.ones((3, len(beams.steering)), np.float32)
    solved[0], gains[0], solved[1], gains[1] = np.nan, np.nan, 0, 0
    found = linalg.best_beam(beams, jnp.asarray(solved), jnp.asarray(gains))
    assert np.isnan(found.powers[0]).all()
    assert not found.powers[1].any()
    wanted = (abs(solved[2] @ beams.steering.conj().T) ** 2).max(-1)
    np.testing.assert_allclose(found.powers[2, 0], wanted, 1e-5)


@pytest.mark.parametrize("single", range(3))
def test_operands_of_mixed_precision_are_searched_in_double(rng, single):
    beams = beams_of("line")
    solved, cells = ref.normal(rng, (2, 9, 3, 5), np.complex128)
    operands = [solved, rng.uniform(0.5, 2, (9, len(beams.steering))), cells]
    operands[single] = operands[single].astype("f4" if single == 1 else "c8")
    found = jax.jit(lambda *operands: linalg.best_beam(beams, *operands))(*operands)
    solved, gains, cells = operands
    table = abs(solved @ beams.steering.conj().T) ** 2 / gains[:, None]
    assert ref.error(found.powers[:, 0], table.max(-1)) < 1e-14
    assert ref.error(found.energy, np.vecdot(cells, solved).real) < 1e-14


def test_it_exports_at_any_batch_size(rng):
    beams = beams_of("line")
    gains = rng.uniform(0.5, 2, (1, len(beams.steering)))

    def power(table):
        cells = table[jnp.array([[2, 0]])]
        return linalg.best_beam(beams, cells, jnp.asarray(gains)).powers[0, 0]

    tables = ref.normal(rng, (3, 4, 5), np.complex128)
    (batch,) = jax.export.symbolic_shape("batch")
    with linalg.exporting(True):
        shape = jax.ShapeDtypeStruct((batch, 4, 5), tables.dtype)
        exported = jax.export.export(jax.jit(jax.vmap(power)))(shape)
    wanted = (abs(tables[:, [2, 0]] @ beams.steering.conj().T) ** 2 / gains).max(-1)
    assert ref.error(exported.call(tables), wanted) < 1e-14


@pytest.mark.parametrize("count", [3, 4, 48, 49])
def test_the_order_statistic_of_all_but_the_middle_entry(rng, count):
    values = rng.uniform(size=(11, count))
    half = (count - 1) // 2
    others = np.sort(np.delete(values[:, : 2 * half + 1], half, -1))
    np.testing.assert_array_equal(of_all(jnp.asarray(values), 0.5), others[:, half - 1 : half])


def test_the_derivatives_of_best_beam(rng):
    beams = beams_of("plane")
    solved, cells = ref.normal(rng, (2, 2, 3, 5), np.complex128)
    gains = rng.uniform(0.5, 2, (2, len(beams.steering)))
    found = jax.jit(lambda *operands: linalg.best_beam(beams, *operands)[1:])
    check_grads(found, (solved, gains, cells), order=1, eps=1e-6)
