"""Part of `make gpu-check`: compiles the main jobs for an A100 with XLA's GPU compiler, and no GPU.

This shows each program's structure and memory. It shows nothing of time or of results.
"""

import math
import os
import re
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxcov
from jaxcov import linalg, simulation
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
MOST_WORKSPACE_MIB = 2200


class Program(NamedTuple):
    kernels: int  # in its text
    launches: int  # with each loop's counted at every turn
    moved_mib: int  # the operands and results of those launches
    waits: int  # branches, host callbacks, and loops whose length the data decide
    batches: list[int]  # of each call of cuSOLVER's eigh
    workspace_mib: int


class Limits(NamedTuple):
    launches: int
    moved_mib: int


# With the kernel on. They are a tenth over what is counted, or else a promise of the manual.
LIMITS = {
    "project": Limits(3, 1024),
    "project, gradient": Limits(170, 50_000),
    "scan": Limits(45, 1500),
    "scan, gradient": Limits(135, 6500),
    "STAP scan": Limits(820, 28_000),
    "STAP scan, gradient": Limits(3050, 120_000),
    "Receiver": Limits(110, 1480),
    "Receiver, gradient": Limits(440, 8800),
    "sweep step": Limits(27, 1000),
    "sweep step, gradient": Limits(46, 2100),
    "LU solve": Limits(10, 30),
    "LRE": Limits(13_800, 50_000),
}


def device():
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    text = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {fields} }} "
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 }'
    )
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=text, topology="1x1x1"
    ).devices[0]


def on_device():
    if hasattr(jax.sharding, "make_single_device_sharding"):  # in newer JAX
        return jax.sharding.make_single_device_sharding(device())
    return jax.sharding.SingleDeviceSharding(device())


def size_in_bytes(types):
    found = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))
        for bits, shape in found
    )


def describe(compiled):
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    kernels, waits, batches = [], [], set()

    def walk(name, turns):
        lines = re.findall(r"^\s*(?:ROOT )?(%[\w.-]+) = (.*?) ([\w-]+)\((.*)", bodies[name], re.M)
        types = {result: own_type for result, own_type, _, _ in lines}
        for _, own_type, opcode, rest in lines:
            if opcode in ("fusion", "custom-call", "fft", "sort", "copy"):
                operands = re.findall(r"%[\w.-]+", rest.partition(")")[0])
                kernels.append(
                    (turns, size_in_bytes(own_type + "".join(types[each] for each in operands)))
                )
                if re.search(r'target="\w*solver_syevd', rest):
                    shape = re.search(r"c64\[([\d,]+)\]", own_type)[1].split(",")
                    batches.add(math.prod(map(int, shape[:-2])))
            trips = re.search(r'known_trip_count":\{"n":"(\d+)"', rest)
            is_open_loop = opcode == "while" and not trips
            if (
                is_open_loop
                or opcode == "conditional"
                or re.search(r'target="\w*(callback|jaxcov)', rest)
            ):
                waits.append(turns)
            if opcode in ("while", "call", "conditional"):
                pattern = r"(?:body|to_apply|\w+_computations?)=\{?((?:%[\w.-]+(?:, )?)+)"
                for each in re.findall(r"%[\w.-]+", " ".join(re.findall(pattern, rest))):
                    walk(each, turns * (int(trips[1]) if trips else 1))

    walk(re.search(r"^ENTRY (%[\w.-]+)", text, re.M)[1], 1)
    return Program(
        kernels=len(kernels),
        launches=sum(turns for turns, _ in kernels),
        moved_mib=sum(turns * size for turns, size in kernels) >> 20,
        waits=sum(waits),
        batches=sorted(batches),
        workspace_mib=compiled.memory_analysis().temp_size_in_bytes >> 20,
    )


def jobs():
    """Name, function, and its argument's shape."""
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

    def solve(matrices):
        return linalg.solve(matrices, matrices[:, :2])

    yield "project", lambda s: jaxcov.project(s, 1.0, 1e3), (2**20, 8, 8)
    yield "scan", scan(line, 16), (128, 256, 8)
    yield "STAP scan", scan(stap, 20), (8, 304, 224)
    yield "Receiver", lambda frames: receiver(frames).level_db, (16, 128, 8, 128)
    yield "sweep step", sweep_step, (16, 16)
    yield "LU solve", solve, (4096, 8, 8)
    yield "LRE", lambda x: jaxcov.LRE(1.0, 4)(x).logdet(), (1024, 16, 64)


def compiled_for(sharding, function, shape, setting):
    jax.clear_caches()
    # The receiver sizes its chunks by the default device, which here is the CPU.
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch.dict(os.environ, JAXCOV_CUDA=setting),
    ):
        return (
            jax.jit(function).lower(jax.ShapeDtypeStruct(shape, "c8", sharding=sharding)).compile()
        )


def faults_of(title, program, setting):
    is_large = title.startswith("STAP")  # only there is N over 32
    most_matrices = 576 if is_large else 16384
    most_waits = 12 if title == "LRE" else 0  # once in 25 rounds
    checks = {
        f"makes the host wait over {most_waits} times": program.waits > most_waits,
        f"gives cuSOLVER over {most_matrices} matrices": max(program.batches, default=0)
        > most_matrices,
        f"needs over {MOST_WORKSPACE_MIB} MiB": program.workspace_mib > MOST_WORKSPACE_MIB,
    }
    if setting == "on":
        limits = LIMITS.get(title, Limits(0, 0))
        checks["calls cuSOLVER's eigh"] = program.batches and not is_large
        checks[f"makes over {limits.launches} launches"] = program.launches > limits.launches
        checks[f"moves over {limits.moved_mib} MiB"] = program.moved_mib > limits.moved_mib
    return [
        f"{title}, with the kernel {setting}, {fault}" for fault, found in checks.items() if found
    ]


def main():
    warnings.filterwarnings("error", "jaxcov uses cuSOLVER")
    sharding, faults = on_device(), []
    print(
        f"JAX {jax.__version__}\n\n| job | kernel |",
        " | ".join(Program._fields).replace("_", " "),
        "|",
    )
    print("|---" * (2 + len(Program._fields)) + "|")
    for name, function, shape in list(jobs()):
        runs = [(name, function, "off"), (name, function, "on")]
        if name not in ("LU solve", "LRE"):
            runs.append(
                (f"{name}, gradient", jax.grad(lambda x, f=function: abs(f(x)).sum()), "on")
            )
        for title, own, setting in runs:
            program = describe(compiled_for(sharding, own, shape, setting))
            print("|", " | ".join(map(str, (title, setting, *program))), "|", flush=True)
            faults += faults_of(title, program, setting)
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
