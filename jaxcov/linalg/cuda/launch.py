"""Has XLA launch the kernel's PTX, with one warp to a block."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov.linalg import batching
from jaxcov.linalg.backends import Call
from jaxcov.linalg.cuda import compiler
from jaxcov.linalg.operations import Arrays

# XLA's own target for PTX. It passes the operands and then the results, all as pointers.
TARGET = "__gpu$xla.gpu.ptx"
MAX_BATCH = 2**31 - 1 - compiler.WARP  # the kernel counts matrices, but not entries, in 32 bits
MAX_WINDOW = 256  # cells. Counting may take the square of that, so a longer window is sorted


def check_is_in(program: jax.stages.Lowered) -> None:
    """For trials and timings, which a quiet fall back to another solver would make meaningless."""
    if TARGET not in program.as_text():
        raise compiler.KernelError(f"it is not in this program for the {jax.default_backend()}")


def dimension_of(call: Call) -> int | None:
    """The N that a call's kernel is built for; None if no kernel can take the call."""
    if call.operation.name == "order_statistic":
        is_short = 2 * cast(int, call.settings["train"]) <= MAX_WINDOW
        suits = (
            call.dtype == np.float32 and is_short and call.batch_size * call.entries <= MAX_BATCH
        )
        return compiler.ANY_DIMENSION if suits else None
    dimension = call.lengths["N"]
    suits = call.dtype == np.complex64 and dimension in compiler.DIMENSIONS
    return dimension if suits and call.batch_size <= MAX_BATCH else None


def launch(call: Call, operands: Arrays) -> Arrays:
    """One launch for the whole batch, which must not be empty."""
    kernel = call.operation.name
    dimension = dimension_of(call)
    assert dimension is not None
    data, *bounds = operands
    data = jnp.broadcast_to(data, (call.batch_size, *data.shape[1:]))
    if kernel == "order_statistic":
        sizes = [data.shape[-1], *(call.settings[name] for name in call.operation.settings)]
        threads = call.batch_size * cast(int, call.settings["wanted"])
    else:
        sizes = [len(bound) > 1 for bound in bounds]  # their strides
        threads = call.batch_size * compiler.lanes(dimension)

    shape = {
        "grid_x": (threads + compiler.WARP - 1) // compiler.WARP,
        "grid_y": 1,
        "grid_z": 1,
        "block_x": compiler.WARP,
        "block_y": 1,
        "block_z": 1,
    }
    types = call.operation.result_types(operands, call.settings)
    return jax.ffi.ffi_call(TARGET, batching.typed_like([jax.typeof(data)], types))(
        data,
        *bounds,
        jnp.asarray(np.array([call.batch_size, *sizes], np.int32)),
        name=kernel,
        kernel_type="ptx",
        kernel_data=compiler.ptx(kernel, dimension),
        shared_mem_bytes=np.int32(0),  # beyond what the code declares
        **{name: np.int32(length) for name, length in shape.items()},
    )
