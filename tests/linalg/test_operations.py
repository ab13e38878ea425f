"""The table of operations: every back end against the definitions, and the checks at its door."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from jaxtyping import Array, Float

import jaxcov
from jaxcov import linalg
from jaxcov.linalg import backends, dispatch, simd
from tests import operations
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("unoptimised")

slow = pytest.mark.slow
IMPLEMENTED = operations.implemented()
# With those whose derivatives alone are implemented.
BY_THEMSELVES_OR_DERIVED = sorted(
    {*IMPLEMENTED, *((name.removesuffix("_transpose"), backend) for name, backend in IMPLEMENTED)}
)


def test_what_a_back_end_implements_is_in_the_table():
    assert {name for name, found in backends.IMPLEMENTATIONS.items() if found} <= set(
        dispatch.OPERATIONS
    )


@pytest.mark.parametrize(("name", "backend"), IMPLEMENTED)
def test_each_matches_its_definition(name, backend):
    operations.check_batches(name, backend, [17], "c8")


@slow
@pytest.mark.parametrize(("name", "backend"), IMPLEMENTED)
def test_each_in_the_other_dtypes_and_large(name, backend):
    for variant, dtype in enumerate(["f4", "f8", "c16"], 1):
        lengths = operations.LARGE if dtype == "c16" else operations.SMALL
        operations.check_batches(name, backend, [1, 9], dtype, lengths, variant)


@slow
@pytest.mark.parametrize(("name", "backend"), BY_THEMSELVES_OR_DERIVED)
def test_each_under_vmap_in_mixed_precision_with_its_gradient(name, backend):
    operations.check_transformed(name, backend, "c8")


def test_a_gradient_in_a_double_field_of_single_data(rng):
    class Loaded(jaxcov.Estimator):
        alpha: jax.Array

        def from_spectrum(self, spectrum):
            values = spectrum.values + self.alpha / spectrum.unit[..., None]
            return jaxcov.Covariance.from_spectrum(spectrum, values, np.ones(values.shape))

    x = ref.normal(rng, (64, 12, 4), "c8")
    gradient = jax.grad(lambda alpha: (abs(Loaded(alpha)(x).matrix()) ** 2).sum())(np.float64(0.5))
    assert gradient == pytest.approx(2 * ((abs(x) ** 2).mean(-2) + 0.5).sum(), 1e-4)


def test_python_refuses_operands_that_do_not_match():
    with pytest.raises(ValueError, match=r"inner takes b with the last axes \(4, 3\)"):
        linalg.inner(np.ones((2, 3)), np.ones((4, 5)))
    with pytest.raises(ValueError, match="gram takes a with the last axes"):
        linalg.gram(np.ones(3))
    with pytest.raises(TypeError, match="takes gains as float64, got complex128"):
        linalg.power(np.ones((2, 3)), np.ones((4, 3)), np.ones(4, complex))


def test_a_declaration_that_cannot_work_is_refused():
    def outer(a: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
        return a

    def unbatched(a: Float[Array, "K N"]) -> Float[Array, "K N"]:
        return a

    with pytest.raises(ValueError, match="named outer already"):
        linalg.operation()(outer)
    with pytest.raises(TypeError, match="annotate a as in"):
        linalg.operation()(unbatched)


@ref.needs_kernel
@pytest.mark.parametrize(
    ("name", "results", "operands", "settings", "fault"),
    [
        ("inner", ["c8 9 2 4"], ["c8 9 2 3", "c16 9 4 3"], [], "an operand of another"),
        ("inner", ["c8 9 2 4"], ["c8 9 2 3", "f4 9 4 3"], [], "an operand of another"),
        ("inner", ["c8 9 2 4"], ["c8 9 2 3", "c8 9 4 2"], [], "an operand of another"),
        ("inner", ["c8 9 2 4"], ["c8 9 2 3", "c8 2 4 3"], [], "an operand of another"),
        ("inner", ["c8 9 2 4"], ["c8 9 2 3", "c8 9 3"], [], "an operand of another"),
        ("inner", ["c8 9 2 5"], ["c8 9 2 3", "c8 9 4 3"], [], "a result of another"),
        ("inner", ["c8 9 2 4"], ["c8 9 2 3"], [], "too few operands"),
        ("eigh", ["f4 9 2"], ["c8 9 2 2"], [], "too few results"),
        ("gram", ["c8 9 2 2"], 9 * ["c8 9 2 3"], [], "too many buffers"),
        ("gram", ["c8 9 2 2"], ["c8 9 2 3"], 9 * [1], "number of settings"),
        ("order_statistic", ["f4 9 8"], ["f4 9 8"], [3, 1, 0, 8, 0], "do not suit"),
        ("window_outer", ["c8 9 4 4"], ["c8 9 2 6"], [0, 4], "do not suit"),
        ("invert", ["c8 9 2 2"], ["c8 9 2 2"], [], "no operation invert"),
    ],
)
def test_the_kernel_checks_again(name, results, operands, settings, fault):
    def zeros(text):
        dtype, *shape = text.split()
        return np.zeros([int(length) for length in shape], dtype)

    types = [jax.typeof(zeros(each)) for each in results]
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=fault):
        jax.block_until_ready(simd.call(name, types, [zeros(each) for each in operands], settings))


# A whole back end: it counts the matrices that NumPy decomposes for it.
NEW_BACK_END = """
import jax, numpy as np
import jaxcov
from jaxcov import pipeline, simulation
from jaxcov.linalg import backends

jax.config.update("jax_disable_most_optimizations", True)
calls = []

def in_numpy(matrices):
    calls.append(len(matrices))
    matrices = np.asarray(matrices)
    values, columns = np.linalg.eigh(matrices / 2 + matrices.conj().mT / 2)
    return values, columns.mT

def eigh(call, operands):
    return jax.pure_callback(in_numpy, call.operation.result_types(operands, {}), *operands)

backends.implement("eigh", backends.Implementation("numpy", "cpu", lambda call: True, eigh))

x = np.random.default_rng(0).standard_normal((32, 12, 8), "f4").view("c8")
scene = simulation.Scenario(simulation.jammers(4, 20.0, 30.0, 0.0), 1.0)
frame = np.random.default_rng(0).standard_normal((16, 4, 256), "f4").view("c8")
receiver = pipeline.Pipeline(train=8, threshold_db=12.0, adapt="channels").fit(frame)
estimators = [
    jaxcov.AutoFNE(), jaxcov.FNE(1, 9), jaxcov.SNE(1, 9), jaxcov.CML(1, 9), jaxcov.RCML(1, 1),
    jaxcov.SCM(), jaxcov.OAS(), jaxcov.FPE(), jaxcov.LRE(1, 1), jaxcov.Autoregressive(),
]
jobs = [
    lambda: jaxcov.project(jaxcov.sample_covariance(x), 1, 9),
    lambda: jax.grad(lambda x: abs(jaxcov.project(jaxcov.sample_covariance(x), 1, 9)).sum())(x),
    *(lambda each=each: each(x).eigenvalues for each in estimators),
    lambda: jaxcov.scan(x, x[0, 0], jaxcov.AutoFNE(), train=3, guard=1),
    lambda: simulation.sweep(scene, {"": jaxcov.AutoFNE()}, x[0, 0], snapshots=[8], trials=64).sinr,
    lambda: receiver(frame).level_db,
]
for number, job in enumerate(jobs):
    calls.clear()
    jax.block_until_ready(job())
    assert calls, number
"""


@slow
@pytest.mark.parametrize("kernel", ["", "off"])
def test_a_new_back_ends_eigh_reaches_every_job(kernel, monkeypatch):
    monkeypatch.setenv("JAXCOV_SIMD", kernel)
    subprocess.run([sys.executable, "-c", NEW_BACK_END], check=True)
