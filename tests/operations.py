"""Holds each operation in the table, on a back end, to its definition.

Operands are made from the declared names and axes. So a new operation needs an entry here only if
one of its operands or settings must meet some condition.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxcov.learning  # noqa: F401 (it and the layers under it declare operations too)
from jaxcov import linalg
from jaxcov.linalg import backends, dispatch, platforms
from jaxcov.pipeline.geometry import Grid
from tests import reference as ref

# The lengths of the core axes. Any other axis has the length OTHER.
SMALL = {"K": 8, "N": 6, "R": 6, "S": 6, "words": 2}
# With several panels of columns, padded rows, and a null space.
LARGE = {"K": 9, "N": 70, "R": 20, "S": 21, "A": 19, "B": 18, "words": 2}
OTHER = 3
for lengths, points, hidden in (SMALL, 4, 3), (LARGE, 70, 8):  # the network's
    lengths |= {"frequency": points, "hidden": hidden, "layer_rows": 4 * (5 * hidden + 1)}
    lengths |= {"entry_rows": OTHER + 1, "local_rows": hidden + 1, "pooled_rows": 2 * hidden + 1}
DIRECTIONS = 9

SETTINGS = {
    "likelihood": [False, True],
    "exponent": [-1.0, -0.5, 1.0],
    "channels": [2],
    "width": [4],
    "train": [2],
    "guard": [0],
    "rank": [2],
    "wanted": [6],
    "skips_zeros": [False, True],
    "rows": [6],
}


def ascending(rng, shape, lengths):
    return np.sort(10 ** rng.uniform(-1, 2, shape))


def orthonormal(rng, shape, lengths, dtype):
    return np.linalg.qr(ref.normal(rng, (*shape[:-2], shape[-1], shape[-2]), dtype)).Q.mT


def between(low, high):
    return lambda rng, shape, lengths: rng.uniform(low, high, shape)


OPERANDS = {
    "eigenvalues": ascending,
    "sample_values": ascending,
    "values": ascending,
    "sigma2": between(0.05, 2),
    "kappa": between(2, 200),
    "gains": between(0.5, 2),
    "unit": between(0.5, 2),
    "snapshot_count": between(4, 40),
    "channel_count": lambda rng, shape, lengths: np.full(shape, lengths["R"]),
    "slopes": lambda rng, shape, lengths: rng.integers(2, size=shape),
    "floor": between(0.3, 3),
    "weights": between(0.5, 2),
    "identity_share": between(0.2, 0.6),
    "layers": between(-0.2, 0.2),
}


def implemented():
    """(operation, back end) for all that this machine can run."""
    here = platforms.program_for("cpu")
    offers = [(name, each) for name, found in backends.IMPLEMENTATIONS.items() for each in found]
    pairs = {(name, each.backend) for name, each in offers if each.platform == here}
    return sorted(pair for pair in pairs if not backends.OBSTACLES[pair[1]]())


def settings_of(operation, lengths, variant):
    grid = Grid.of(0.5 * np.arange(lengths["N"])[:, None], 3, DIRECTIONS)
    beams = linalg.Beams(grid.steering(grid.coordinates()), grid.opposites(), grid.neighbours().T)
    choices = SETTINGS | {"beams": [beams]} | {axis: [length] for axis, length in lengths.items()}
    return {name: choices[name][variant % len(choices[name])] for name in operation.settings}


def operands_of(operation, rng, batch, dtype, lengths):
    lengths = lengths | {"D": DIRECTIONS}
    operands = []
    for slot in operation.operands:
        shape = (*batch, *(lengths.get(axis, OTHER) for axis in slot.axes))
        own = slot.dtype(np.result_type(dtype, "c8") if slot.kind == "Complex" else np.dtype(dtype))
        if slot.name in OPERANDS:
            operand = OPERANDS[slot.name](rng, shape, lengths)
        elif slot.name == "vectors":
            operand = orthonormal(rng, shape, lengths, own)
        elif own.kind == "u":
            operand = rng.integers(2**32, size=shape)
        else:
            operand = ref.normal(rng, shape, own)
        operands.append(np.asarray(operand).astype(own))
    return operands


def runner(operation, settings, backend):
    def run(*operands):
        with linalg.using(backend):
            return dispatch.apply(operation, operands, settings)

    return run


def check_results(operation, got, wanted):
    by_name = {
        slot.name: np.asarray(each) for slot, each in zip(operation.results, wanted, strict=True)
    }
    for (name, want), own in zip(by_name.items(), map(np.asarray, got), strict=True):
        assert (own.dtype, own.shape) == (want.dtype, want.shape), (operation, name)
        if name == "vectors":  # they have no phase of their own, so compare the matrix they make
            values = by_name.get("values", by_name.get("eigenvalues"))
            own, want = (ref.rebuild(values, each.mT) for each in (own, want))
        check_close(own, want, f"{name} of {operation}")


def check_close(got, wanted, label):
    if wanted.dtype.kind in "fc":
        assert ref.error(ref.widen(got), ref.widen(wanted)) < 2e3 * np.finfo(wanted.dtype).eps, (
            label
        )
    else:
        np.testing.assert_array_equal(got, wanted, label)


def check_batches(name, backend, batches, dtype, lengths=SMALL, variant=0):
    """At each batch size, from several threads at once."""
    operation = dispatch.OPERATIONS[name]
    settings = settings_of(operation, lengths, variant)
    operands = operands_of(
        operation, np.random.default_rng(variant), (max(batches),), dtype, lengths
    )
    wanted = jax.jit(runner(operation, settings, "xla"))(*operands)
    run = jax.jit(runner(operation, settings, backend))

    def check(batch):
        with jax.enable_x64(True):
            got = run(*(operand[:batch] for operand in operands))
        check_results(operation, got, [np.asarray(each)[:batch] for each in wanted])

    for batch in batches:
        check(batch)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, 4 * [*batches]))


def check_transformed(name, backend, dtype):
    """Under vmap, with every second operand shared and of the other precision; and its gradient."""
    operation = dispatch.OPERATIONS[name]
    settings = settings_of(operation, SMALL, 1)
    rng = np.random.default_rng(3)
    operands = operands_of(operation, rng, (5, 2), dtype, SMALL)
    axes = [None if position % 2 else 0 for position in range(len(operands))]
    other = {"f4": "f8", "f8": "f4"}
    for position in range(1, len(operands), 2):
        shared = operands[position][0]
        operands[position] = shared.astype(other.get(shared.dtype.str[1:], shared.dtype))

    def mapped(backend):
        return jax.vmap(runner(operation, settings, backend), axes)

    wanted = jax.jit(mapped("xla"))(*operands)
    check_results(operation, jax.jit(mapped(backend))(*operands), wanted)
    if not operation.differentiable:
        return

    # Against JAX's own gradient of the definition, which passes through none of our rules for it.
    moving = [position for position, each in enumerate(operands) if each.dtype.kind in "fc"]
    if operation.linear or operation.tangents:
        moving = moving[-operation.linear :] if operation.linear else moving[: operation.tangents]
    weights = [
        ref.normal(rng, each.shape, each.dtype) for each in wanted if each.dtype.kind in "fc"
    ]

    def loss(function, *operands):
        return sum(
            (each * own).real.sum() for each, own in zip(weights, function(*operands), strict=False)
        )

    def defined(*operands):
        with linalg.using("xla"):
            return operation.define(operation.cast(operands), settings)

    got, wanted = (
        jax.jit(jax.grad(functools.partial(loss, function), moving))(*operands)
        for function in (mapped(backend), jax.vmap(defined, axes))
    )
    coarsest = max(np.finfo(each.dtype).eps for each in wanted + tuple(weights))
    for own, want in zip(got, wanted, strict=True):
        assert own.dtype == want.dtype
        assert ref.error(own, want) < 2e3 * coarsest, f"the gradient of {operation}"
