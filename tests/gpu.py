"""`make gpu-check`: compiles the main jobs for an A100 with XLA's GPU compiler, and no GPU.

This shows each program's structure and memory. It shows nothing of time or of results.
"""

import math
import re
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxcov
from jaxcov import simulation
from jaxcov.pipeline import Pipeline
from tests import scenes

# NVIDIA's published figures for the 40 GB card, under the names of XLA's GpuDeviceInfoProto.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
    **{f"block_dim_limit_{axis}": 2**bits - 1 for axis, bits in (("x", 31), ("y", 16), ("z", 16))},
}
MOST_WORKSPACE_MIB = 4096


class Program(NamedTuple):
    kernels: int
    loops: int
    open_loops: int  # whose length the data decide
    branches: int
    callbacks: int
    batches: list[int]  # of each call of eigh
    workspace_mib: int


def device():
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    text = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {fields} }} "
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 }'
    )
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=text, topology="1x1x1"
    ).devices[0]


def describe(compiled):
    text = compiled.as_text()
    inlined = set(re.findall(r"fusion\(.*calls=(%[\w.-]+)", text))
    parts = re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    lines = [line for name, body in parts if name not in inlined for line in body.splitlines()]

    def having(pattern):
        return [line for line in lines if re.search(pattern, line)]

    shapes = [re.search(r"c64\[([\d,]+)\]", line)[1] for line in having(r'target="\w*solver_syevd')]
    return Program(
        len(having(r" (fusion|custom-call|fft|sort|copy)\(")),
        len(loops := having(r" while\(")),
        sum("known_trip_count" not in line for line in loops),
        len(having(r" conditional\(")),
        len(having(r'target="\w*(callback|jaxcov)')),
        sorted({math.prod(map(int, shape.split(",")[:-2])) for shape in shapes}),
        compiled.memory_analysis().temp_size_in_bytes >> 20,
    )


def jobs():
    """Name, function, its argument's shape, the fewest matrices to an eigh, the most kernels."""
    line = np.asarray(jaxcov.line_steering(8, np.linspace(-60, 60, 64)))
    pulses = jaxcov.doppler_steering(16, np.arange(16)[:, None] / 16)
    stap = np.asarray(
        jaxcov.space_time_steering(pulses, jaxcov.line_steering(14, np.arange(-56, 56, 2)))
    )
    receiver = Pipeline().fit(
        scenes.frame(np.random.default_rng(0), [], (128, 8, 128)).astype("c8")
    )
    scene = simulation.Scenario(simulation.sea_clutter(), 1.0)

    def scan(steering, train):
        rows = steering.reshape(-1, steering.shape[-1])
        return lambda cube: jaxcov.scan(cube, rows, jaxcov.AutoFNE(), train=train, guard=2)

    def sweep_step(s):
        return scene.sinr(jaxcov.FNE(1.0, 1e3)(scene.draw(jax.random.key(0), 16384, 16)), s).mean(0)

    yield "project", lambda s: jaxcov.project(s, 1.0, 1e3), (16384, 8, 8), 16384, 12
    yield "scan, K = 32", scan(line, 16), (128, 256, 8), 16384, math.inf
    yield "STAP scan, K = 40", scan(stap, 20), (8, 304, 224), 1024, math.inf
    yield "Receiver", lambda frames: receiver(frames).level_db, (16, 128, 8, 128), 1024, math.inf
    yield "sweep step", sweep_step, (16, 16), 16384, math.inf


def main():
    sharding, faults = jax.sharding.SingleDeviceSharding(device()), []
    print("| job | shape |", " | ".join(Program._fields).replace("_", " "), "|")
    print("|---" * (2 + len(Program._fields)) + "|")
    for name, function, shape, fewest, most in list(jobs()):
        gradient = jax.grad(lambda x, f=function: abs(f(x)).sum())
        for title, f in (name, function), (f"{name}, gradient", gradient):
            jax.clear_caches()
            # The receiver sizes its chunks by the default device, which here is the CPU.
            with mock.patch("jax.default_backend", lambda: "gpu"):
                lowered = jax.jit(f).lower(jax.ShapeDtypeStruct(shape, "c8", sharding=sharding))
            p = describe(lowered.compile())
            print(
                "|", " | ".join(map(str, (title, " x ".join(map(str, shape)), *p))), "|", flush=True
            )
            failed = {
                "makes the host wait": p.open_loops or p.branches or p.callbacks,
                f"gives eigh under {fewest} matrices": min(p.batches, default=0) < fewest,
                "gives eigh over 16,384 matrices": max(p.batches, default=0) > 16384,
                f"needs over {MOST_WORKSPACE_MIB} MiB": p.workspace_mib > MOST_WORKSPACE_MIB,
                "has a loop": most < math.inf and p.loops,
                f"has over {most} kernels": f is function and p.kernels > most,
            }
            faults += [f"{title} {fault}" for fault, found in failed.items() if found]
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
