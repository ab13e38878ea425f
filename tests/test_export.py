"""An exported program gives the library's answers, for any batch size, and needs only JAX."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov.pipeline import Pipeline
from tests import reference as ref
from tests import scenes

pytestmark = pytest.mark.usefixtures("single_precision")

RUN_WITHOUT_JAXCOV = """
import sys
from pathlib import Path

import jax
import numpy as np

sys.modules["jaxcov"] = None  # so that importing it fails
folder = Path(sys.argv[1])
program = jax.export.deserialize(bytearray((folder / "program").read_bytes()))
maps = program.call(np.load(folder / "frames.npy"))
np.savez(folder / "maps.npz", level_db=maps["level_db"], detected=maps["detected"])
"""


def reloaded(exported, **options):
    return jax.export.deserialize(exported.serialize(**options))


def test_an_estimator_for_batches_under_and_over_a_chunk(rng):
    x = 3 * ref.normal(rng, (7, 6, 4), np.complex64)
    estimator = jaxcov.FNE(1.0, 5.0)
    estimator(x[:1])  # what this traces holds the kernel, and must not be used again
    program = reloaded(jaxcov.export(estimator, x[0], chunk=3))
    assert program.platforms == ("cpu", "cuda")

    x[4, 0, 0] = np.nan
    is_good = np.arange(7) != 4
    wanted = ref.frobenius(ref.covariance(x[is_good]), 1.0, 5.0)
    assert ref.error(program.call(x[:1])["matrix"], wanted[:1]) < 1e-5
    got = jax.device_get(program.call(x))
    assert got["matrix"].dtype == np.complex64
    assert ref.error(got["matrix"][is_good], wanted, (-2, -1)) < 1e-5
    assert ref.error(got["eigenvalues"][is_good], np.linalg.eigvalsh(wanted)) < 1e-5
    np.testing.assert_array_equal(got["converged"], is_good)


@ref.needs_kernel
def test_the_kernel_is_back_afterwards():
    estimator = jaxcov.FML(1.0)
    x = jax.ShapeDtypeStruct((9, 3), "c8")
    assert "@jaxcov" not in jaxcov.export(estimator, x).mlir_module()
    assert "@jaxcov" in jax.jit(estimator).lower(x).as_text()


def test_the_cuda_program_has_full_precision_and_no_call_of_ours():
    exported = jaxcov.export(jaxcov.FML(1.0), np.zeros((5, 4), "c8"), platforms=["cuda"])
    text = ref.check_lowering(exported.call, "cuda", jax.ShapeDtypeStruct((100, 5, 4), "c8"))
    assert "@cusolver_syevd" in text


@pytest.mark.slow
def test_the_solvers_batch_stays_within_what_cusolver_takes():
    """The batches are the same on each platform, and a CPU's shows as the length of a loop."""
    exported = jaxcov.export(jaxcov.FML(1.0), np.zeros((5, 4), "c8"))
    compiled = jax.jit(exported.call).lower(jax.ShapeDtypeStruct((10**6, 5, 4), "c8")).compile()
    loop_lengths = re.findall(r'known_trip_count":{"n":"(\d+)"', compiled.as_text())
    assert max(map(int, loop_lengths)) == 16384


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "k"),
    [
        (jaxcov.AutoFNE(), 3),
        (jaxcov.Projection(1.0, 5.0, jaxcov.Schatten(3), rank=2), 9),
        (jaxcov.FPE(), 9),
        (jaxcov.LRE(1.0, 2), 9),
    ],
    ids=ref.label,
)
def test_each_kind_of_estimator(rng, estimator, k):
    x = 3 * ref.normal(rng, (5, k, 4), np.complex64)
    got = jaxcov.export(estimator, x[0], chunk=2).call(x)["matrix"]
    assert ref.error(got, estimator(x).matrix(), (-2, -1)) < 1e-3


@pytest.mark.slow
def test_a_function_of_two_arguments_in_double_precision_and_its_gradient(rng):
    def statistic(snapshots, cell):
        return jaxcov.amf(jaxcov.CML(1.0, 5.0)(snapshots), cell, steering)

    steering = ref.normal(rng, (2, 4))
    point = 3 * ref.normal(rng, (5, 6, 4)), ref.normal(rng, (5, 4))
    direction = [ref.normal(rng, argument.shape) for argument in point]
    with jax.enable_x64(True):
        exported = jaxcov.export(statistic, point[0][0], point[1][0], chunk=2)
        program = reloaded(exported, vjp_order=1)
        assert ref.error(program.call(*point), statistic(*point)) < 1e-12
        gradient = jax.grad(lambda *point: program.call(*point).sum(), (0, 1))(*point)
        wanted = ref.central_difference(statistic, point, direction).sum()
    assert ref.pairing(gradient, direction) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("adapt", ["channels", "both"])
def test_a_fitted_receiver_runs_where_there_is_no_jaxcov(rng, tmp_path, adapt):
    frames = np.stack([scenes.frame_with_target(rng, cell) for cell in (20, 30, 40)]).astype("c8")
    receiver = Pipeline(adapt=adapt).fit(frames)
    exported = jaxcov.export(receiver, frames[0], chunk=2)
    (tmp_path / "program").write_bytes(exported.serialize())
    np.save(tmp_path / "frames.npy", frames)
    subprocess.run([sys.executable, "-c", RUN_WITHOUT_JAXCOV, tmp_path], check=True)

    wanted = receiver(frames)
    with np.load(tmp_path / "maps.npz") as got:
        np.testing.assert_allclose(got["level_db"], wanted.level_db, atol=0.01)
        np.testing.assert_array_equal(got["detected"], wanted.detected)
        assert all(got["detected"][frame, :, cell].any() for frame, cell in enumerate((20, 30, 40)))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((jaxcov.AutoFNE, np.ones((3, 2))), {}, "expected an estimator such as AutoFNE"),
        ((Pipeline(), np.ones((8, 4, 64), "c8")), {}, "the receiver that its fit returns"),
        ((jaxcov.AutoFNE(),), {}, "needs an example"),
        ((jaxcov.AutoFNE(), np.ones(2)), {}, "snapshots must have shape"),
        ((jaxcov.AutoFNE(), np.ones((3, 2))), {"platforms": ["gpu"]}, "for an NVIDIA GPU"),
        ((jaxcov.AutoFNE(), np.ones((3, 2))), {"platforms": "cpu"}, "must be a list"),
        ((jaxcov.AutoFNE(), np.ones((3, 2))), {"chunk": 0}, "chunk must be at least 1"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcov.export(*arguments, **options)


@pytest.mark.parametrize(
    "function",
    [
        jaxcov.AutoFNE(),
        jax.vmap(jaxcov.AutoFNE()),
        lambda S: jaxcov.project(S, 1.0, 9.0),
        lambda cube: jaxcov.scan(cube, np.ones(4), jaxcov.SCM(), train=1, guard=0),
    ],
    ids=["estimator", "vmap", "project", "scan"],
)
def test_jax_export_with_a_symbolic_batch_names_the_remedy(function):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 4, 4"), "c8")
    with pytest.raises(ValueError, match=r"use jaxcov\.export"):
        jax.export.export(jax.jit(function))(batch)
