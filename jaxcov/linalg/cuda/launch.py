"""Has XLA launch the kernel's PTX, with one warp to a block."""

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


def check_is_in(program: jax.stages.Lowered) -> None:
    """For trials and timings, which a quiet fall back to another solver would make meaningless."""
    if TARGET not in program.as_text():
        raise compiler.KernelError(f"it is not in this program for the {jax.default_backend()}")


def launch(call: Call, operands: Arrays) -> Arrays:
    """One launch for the whole batch, which must not be empty."""
    kernel = call.operation.name
    dimension = call.lengths["N"]
    matrices, *bounds = operands
    matrices = jnp.broadcast_to(matrices, (call.batch_size, dimension, dimension))
    strides = [len(bound) > 1 for bound in bounds]
    sizes = jnp.asarray(np.array([call.batch_size, *strides], np.int32))

    matrices_per_warp = compiler.WARP // compiler.lanes(dimension)
    warps = (call.batch_size + matrices_per_warp - 1) // matrices_per_warp
    shape = {
        "grid_x": warps,
        "grid_y": 1,
        "grid_z": 1,
        "block_x": compiler.WARP,
        "block_y": 1,
        "block_z": 1,
    }
    types = batching.typed_like([jax.typeof(matrices)], call.operation.result_types(operands, {}))
    return jax.ffi.ffi_call(TARGET, types)(
        matrices,
        *bounds,
        sizes,
        name=kernel,
        kernel_type="ptx",
        kernel_data=compiler.ptx(kernel, dimension),
        shared_mem_bytes=np.int32(0),  # beyond what the code declares
        **{name: np.int32(length) for name, length in shape.items()},
    )
