"""Nobody gets the kernel unproved, and each way in which it can fail ends on the other solver."""

import os
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov.cli import proving
from jaxcov.linalg import describe_backends, platforms
from jaxcov.linalg.cuda import backend, compiler, launch, proofs
from tests import reference as ref
from tests.cuda import host

pytestmark = pytest.mark.skipif(not platforms.runs_as_gpu(), reason="`make test-as-gpu` runs these")

FASTER = proofs.Proof("", dict.fromkeys(compiler.KERNELS, 9.0))


@pytest.fixture(autouse=True)
def new_machine(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXCOV_CACHE", str(tmp_path))
    monkeypatch.setattr(proofs, "gpus", lambda: [host.GPU])
    monkeypatch.setattr(proofs, "_recent", {})
    monkeypatch.setattr(backend, "setting", lambda: os.environ.get("JAXCOV_CUDA", "auto"))
    backend._say_once.cache_clear()
    yield
    jax.clear_caches()


def project(n=3, **options):
    """Checks two calls' answers. Returns whether they took the kernel, and what was said."""
    jax.clear_caches()
    job = jax.jit(lambda s: jaxcov.project(s, 1.0, 9.0, **options))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for count in 5, 40:
            s = ref.covariance(9 * ref.normal(np.random.default_rng(0), (count, 4, n))).astype("c8")
            assert ref.error(job(s), ref.frobenius(s, 1, 9)) < 1e-5
        return launch.TARGET in job.lower(s).as_text(), [str(each.message) for each in said]


def with_child(monkeypatch, fault):
    monkeypatch.setattr(proving, "CHILD", [sys.executable, "-m", "tests.cuda.trial", fault])


def test_with_no_proof_the_library_says_once_how_to_get_one():
    is_used, (message,) = project()
    assert not is_used and "jaxcov info --check" in message


def test_a_proof_holds_for_its_own_size_speed_device_and_source(monkeypatch):
    proofs.record(3, FASTER)
    proofs.record(2, proofs.Proof("", dict.fromkeys(compiler.KERNELS, 0.9)))
    proofs._recent.clear()  # as in a later process
    assert project(3) == (True, [])
    assert project(2) == (False, [])
    assert describe_backends()[-1].endswith("faster for N = 3")
    for owner, name, other in (
        (proofs, "gpus", lambda: [host.GPU._replace(kind="another")]),
        (proofs, "_driver", lambda: ["another"]),
        (compiler, "identity", lambda: "another"),
        (jax, "__version__", "another"),
    ):
        with monkeypatch.context() as changed:
            changed.setattr(owner, name, other)
            assert proofs.find(3) is None


def test_the_choice_can_be_forced_either_way(monkeypatch):
    assert project(backend="cuda") == (True, [])
    monkeypatch.setenv("JAXCOV_CUDA", "on")
    assert project() == (True, [])
    assert project(backend="xla") == (False, [])
    proofs.record(3, FASTER)
    monkeypatch.setenv("JAXCOV_CUDA", "off")
    assert project() == (False, [])
    with pytest.raises(ValueError, match="JAXCOV_CUDA=off is set"):
        project(backend="cuda")


@pytest.mark.parametrize("choice", ["auto", "cuda"])
def test_with_no_nvrtc_or_an_old_gpu(monkeypatch, choice):
    def missing(*_):
        raise compiler.KernelError("NVRTC was not found")

    monkeypatch.setattr(compiler, "identity", missing)
    monkeypatch.setattr(compiler, "ptx", missing)
    is_used, (message,) = project(backend=choice)
    assert not is_used and "NVRTC was not found" in message
    monkeypatch.setattr(proofs, "gpus", lambda: [proofs.Gpu("V100", (7, 0), "")])
    is_used, (message,) = project(backend=choice)
    assert not is_used and "which the V100 lacks" in message


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("wrong", "gave a wrong answer"),
        ("crash", "trial crashed"),
        ("compile", "could not compile"),
    ],
)
def test_a_command_finds_a_fault_at_first_use_and_goes_on(monkeypatch, fault, words):
    with_child(monkeypatch, fault)
    monkeypatch.setattr(backend, "prove", proving.prove_one)
    is_used, (message,) = project()
    assert not is_used and words in message
    assert words in proofs.find(3).fault


def test_a_trial_that_never_launches_the_kernel_proves_nothing(monkeypatch):
    with_child(monkeypatch, "absent")
    faults = [proof.fault for _, proof in proving.prove([2, 3])]
    assert len(faults) == 2 and all("not in this program" in fault for fault in faults)
    proofs._recent.clear()
    assert proofs.find(2) is None


def test_a_hang_is_a_fault_only_once_the_kernel_is_launched(monkeypatch):
    monkeypatch.setattr(proving, "MAX_SILENT_SECONDS", 2)
    for said, is_kept in ("", False), (proving.LAUNCH_MARK, True):
        program = f"import time; print({said!r}, flush=True); time.sleep(60)"
        monkeypatch.setattr(proving, "CHILD", [sys.executable, "-c", program])
        assert proving.prove_one(3).fault
        proofs._recent.clear()
        assert (proofs.find(3) is not None) == is_kept


def test_a_crash_at_one_size_leaves_the_others_to_be_proved(monkeypatch):
    with_child(monkeypatch, "crash")
    found = dict(proving.prove([3, 2]))
    assert "crashed" in found[3].fault
    assert found[2].fault == "" and min(found[2].speed_ups.values()) > 0
