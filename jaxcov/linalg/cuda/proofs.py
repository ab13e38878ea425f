"""What the kernel has shown on this machine's GPUs, for each N, in `jaxcov info --check`."""

import contextlib
import ctypes
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import jax

from jaxcov import caches
from jaxcov.linalg.cuda import compiler

DRIVER_DESCRIPTION = Path("/proc/driver/nvidia/version")


class Proof(NamedTuple):
    fault: str  # empty if its answers were right
    speed_ups: dict[str, float]  # cuSOLVER's time over the kernel's, by operation
    is_verdict: bool = True  # False where the trial could not start, which is not kept


class Gpu(NamedTuple):
    kind: str
    capability: tuple[int, ...]
    runtime: str


def gpus() -> list[Gpu]:
    """Each kind of NVIDIA GPU that JAX has in this process."""
    try:
        devices = jax.local_devices(backend="cuda")
    except RuntimeError:
        return []
    found = set()
    for device in devices:
        capability = tuple(map(int, device.compute_capability.split(".")))
        found.add(Gpu(device.device_kind, capability, device.client.platform_version))
    return sorted(found)


def _driver() -> list[object]:
    version = ctypes.c_int()
    release = ""
    with contextlib.suppress(OSError):
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
        release = DRIVER_DESCRIPTION.read_text(errors="replace")
    return [version.value, release]


def _name(dimension: int) -> str:
    """A proof holds for one device, driver, JAX, compiler and source."""
    versions = jax.__version__, jax.lib.__version__
    conditions = repr((gpus(), _driver(), versions, compiler.identity()))
    return f"proof-{dimension}-{hashlib.sha256(conditions.encode()).hexdigest()}.json"


# Those of this process, which hold even where there is no cache to keep them in.
_recent: dict[str, Proof] = {}


def find(dimension: int) -> Proof | None:
    name = _name(dimension)
    if name in _recent:
        return _recent[name]
    text = caches.read(name)
    return None if text is None else Proof(*json.loads(text))


def record(dimension: int, proof: Proof) -> None:
    name = _name(dimension)
    _recent[name] = proof
    if proof.is_verdict:
        caches.write(name, json.dumps(proof))
