"""The parts of `make gpu-report`. Under JAXCOV_AS_GPU=1 they rehearse on the kernel's stand-in."""

import functools
import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from benchmarks import harness
from benchmarks.harness import compiled, describe_machine, race, row, snapshots, table
from jaxcov import linalg, simulation
from jaxcov.cli import proving, selfcheck
from jaxcov.cli.textbook import KAPPA, SIGMA2, Textbook, bisect_floor, sample_covariance
from jaxcov.linalg import platforms
from jaxcov.linalg.cuda import compiler, launch, proofs
from jaxcov.pipeline import Pipeline, example_frame

IS_REHEARSAL = platforms.runs_as_gpu()
SIZES = (4, 8) if IS_REHEARSAL else (4, 8, 16, 32)
OTHER_SIZES = [3] if IS_REHEARSAL else sorted(set(compiler.DIMENSIONS) - set(SIZES))
ENTRIES = 2**14 if IS_REHEARSAL else 2**24  # in a batch of matrices
DISTINCT = 256  # matrices, which a batch repeats


def print_proofs(sizes):
    if not proofs.gpus():
        raise SystemExit(
            "JAX finds no NVIDIA GPU; `make gpu-report FLAGS=--rehearse` runs on a CPU"
        )
    table("The kernel's proof", "N", "Verdict", "eigh, times XLA's speed", "project", "CFAR")
    for n, found in proving.prove(sizes):
        row(
            n, found.fault or "right", *(found.speed_ups.get(name, "") for name in compiler.KERNELS)
        )


def proved(sizes):
    """Those at which the kernel is right. No other is timed."""
    return [n for n in sizes if (found := proofs.find(n)) and not found.fault]


def with_kernel(function, argument):
    launch.check_is_in(jax.jit(function).lower(argument))
    return compiled(function, argument)


def check(name, got, wanted, tolerance):
    """A wrong answer, which may be a peer's, goes into the report, and the rest is still timed."""
    try:
        harness.check(name, got, wanted, tolerance)
    except SystemExit as fault:
        row(f"**{fault}**")


def proof():
    describe_machine()
    if IS_REHEARSAL:
        print("\nThis is a rehearsal on a CPU, and its times mean nothing.")
    try:
        compiler.identity()
    except compiler.KernelError as error:
        print(f"\nThere is no kernel: {error}")
        raise SystemExit(1) from None
    print_proofs(SIZES)
    if not proved(SIZES):
        raise SystemExit("the kernel is right at no size")


def other_proofs():
    print_proofs(OTHER_SIZES)


def problem(n):
    """A batch, its floors, and the first few right answers."""
    distinct = sample_covariance(snapshots((DISTINCT, 2 * n, n), complex))
    floors = bisect_floor(np.linalg.eigvalsh(distinct))
    which = np.arange(ENTRIES // n**2) % DISTINCT
    return distinct.astype("c8")[which], floors.astype("f4")[which], Textbook().project(distinct)


def plain_jax(matrices, floors):
    """It is handed the right floor, and gives cuSOLVER only as many as it is known to take."""

    def one(pair):
        with jax.default_matmul_precision("highest"):
            return Textbook(jnp, lambda _: pair[1]).project(pair[0])

    return jax.lax.map(one, (matrices, floors), batch_size=16384)


def project():
    table(
        "project, ns a matrix",
        "N",
        "Matrices",
        "The kernel",
        "backend=xla",
        "Plain JAX",
        "Speed-up",
    )
    for n in proved(SIZES):
        matrices, floors, wanted = problem(n)
        ours = functools.partial(jaxcov.project, sigma2=SIGMA2, kappa=KAPPA)
        runs = {"cuda": with_kernel(functools.partial(ours, backend="cuda"), matrices)}
        runs["xla"] = compiled(functools.partial(ours, backend="xla"), matrices)
        runs["plain"] = compiled(plain_jax, matrices, floors)
        for name, run in runs.items():
            check(name, run()[:DISTINCT], wanted, selfcheck.MAX_PROJECTION_ERROR)
        ns = [1e9 * seconds / len(matrices) for seconds in race(runs, 3).values()]
        row(n, len(matrices), *ns, min(ns[1:]) / ns[0])


def hard_matrices():
    table(
        "project on hard matrices, against double precision",
        "N",
        "The kernel's error",
        "cuSOLVER's",
    )
    for n in proved(SIZES):
        matrices = selfcheck.hard_matrices(np.random.default_rng(n), n).astype("c8")
        wanted = Textbook().project(matrices.astype(complex))
        errors = []
        for backend in "cuda", "xla":
            got = np.asarray(jaxcov.project(matrices, SIGMA2, KAPPA, backend=backend))
            errors.append((abs(got - wanted).max((1, 2)) / abs(wanted).max((1, 2))).max())
        row(n, *errors)


def jobs():
    n = 8
    if not proved([n]):
        return
    x = snapshots((ENTRIES // (4 * n**2), 2 * n, n))
    cube = snapshots((ENTRIES // 2**14, 256, n))
    steering = np.asarray(jaxcov.line_steering(n, np.linspace(-60, 60, 16)))
    scene = simulation.Scenario(simulation.sea_clutter(n), 1.0)
    frames = np.stack([example_frame().astype("c8")] * (1 if IS_REHEARSAL else 16))
    receiver = Pipeline(train=16, threshold_db=14.0, adapt="channels").fit(frames[0])

    def solve(x):
        return jaxcov.AutoFNE()(x).solve(steering[0])

    def on_device(function, argument):
        return lambda: (with_kernel if linalg.using.value == "cuda" else compiled)(
            function, argument
        )

    def sweep():
        def run():
            with linalg.using(backend):
                found = simulation.sweep(
                    scene, {"": jaxcov.AutoFNE()}, steering, snapshots=[16], trials=len(x)
                )
            return found.loss.mean

        backend = linalg.using.value
        return run

    table("Whole jobs, ms", "Job", "With the kernel", "With cuSOLVER", "Speed-up")
    for title, prepare in {
        f"AutoFNE's solve, {x.shape}": on_device(solve, x),
        "Its gradient": on_device(jax.grad(lambda x: (abs(solve(x)) ** 2).sum()), x),
        f"scan, {cube.shape}": on_device(
            lambda c: jaxcov.scan(c, steering, jaxcov.AutoFNE(), train=16, guard=2), cube
        ),
        f"sweep, {len(x)} trials": sweep,
        f"The receiver, {frames.shape}": on_device(lambda each: receiver(each).level_db, frames),
    }.items():
        runs = {}
        for backend in "cuda", "xla":
            with linalg.using(backend):
                runs[backend] = prepare()
        check(title, runs["cuda"](), np.asarray(runs["xla"]()), 2e-2)
        ours, theirs = race(runs, 3).values()
        row(title, 1e3 * ours, 1e3 * theirs, theirs / ours)


def pytorch():
    if not importlib.util.find_spec("torch"):
        print("\nPyTorch is not installed, so it is left out.")
        return
    import torch

    if not IS_REHEARSAL and not torch.cuda.is_available():
        print("\nPyTorch has no CUDA here, so it is left out.")
        return
    torch.set_float32_matmul_precision("highest")

    def plain(matrices, floors):
        results = []
        for part, floor in zip(matrices.split(16384), floors.split(16384), strict=True):
            values, vectors = torch.linalg.eigh(part)
            results.append((vectors * values.clip(floor, KAPPA * floor)[:, None]) @ vectors.mH)
        if not IS_REHEARSAL:
            torch.cuda.synchronize()
        return results[0]

    table("project beside PyTorch, ns a matrix", "N", "The kernel", "PyTorch", "Speed-up")
    for n in proved(SIZES):
        matrices, floors, wanted = problem(n)
        tensors = [
            torch.from_numpy(each).to("cpu" if IS_REHEARSAL else "cuda")
            for each in (matrices, floors)
        ]
        theirs = functools.partial(plain, *tensors)
        check("PyTorch", theirs()[:DISTINCT].cpu(), wanted, 5 * selfcheck.MAX_PROJECTION_ERROR)
        ours = with_kernel(lambda s: jaxcov.project(s, SIGMA2, KAPPA, backend="cuda"), matrices)
        ns = [
            1e9 * seconds / len(matrices)
            for seconds in race({"ours": ours, "theirs": theirs}, 3).values()
        ]
        row(n, *ns, ns[1] / ns[0])


if __name__ == "__main__":
    if IS_REHEARSAL:
        from tests.cuda import host

        host.stand_in()
        proofs.gpus = lambda: [host.GPU]
        proving.CHILD = [sys.executable, "-m", "tests.cuda.trial", "none"]
    globals()[sys.argv[1]]()
