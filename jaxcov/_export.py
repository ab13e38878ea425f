"""`export`: an estimator, a receiver or any function of them, as a program that needs only JAX."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance

Example = ArrayLike | jax.ShapeDtypeStruct

PLATFORMS = "cpu", "cuda", "rocm", "tpu"
VALUE_WAS_READ = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
# Sizes the default chunk: an allowance for the numbers that are held while one batch element is
# worked on, over those in its arguments and results.
WORKING_SET_FACTOR = 2


def export(
    function: Callable[..., PyTree],
    *examples: Example,
    platforms: Sequence[str] = ("cpu", "cuda"),
    chunk: int | None = None,
) -> jax.export.Exported:
    """A program that applies `function` to each element of a batch of any size.

        exported.call(x, ...)[i] = function(x[i], ...)

    The program holds the estimator's or the receiver's numbers as constants, and uses XLA in place
    of the CPU kernel. So it can be serialised, and run where only JAX is installed. It has first
    derivatives in its arguments.

    Args:
        function: An estimator, a fitted `Receiver`, or any pure function of arrays.
        *examples: For each argument, one batch element: snapshots (K, N) for an estimator, or a
            frame for a receiver. Only the shape and dtype are read, so a `jax.ShapeDtypeStruct`
            will do.
        platforms: Where the program may run: any of "cpu", "cuda", "rocm" and "tpu". None of them
            needs to be present.
        chunk: The most batch elements to work on at a time, which bounds the workspace. By
            default it follows from their size and the platforms.

    Returns:
        JAX's `Exported`. Its `call` takes each argument with one more axis in front, of length 1
        or more. The results are those of `function`, in types that need no jaxcov: a named tuple
        such as `FrameMaps` becomes a dictionary of its fields that are not None, and a
        `Covariance` a dictionary of "matrix", "eigenvalues" and "converged".

    Raises:
        ValueError: If `function` is not a pure function or refuses the examples, there is no
            example, a platform is unknown, or `chunk` is under 1.

    Examples:
        >>> from jaxcov import FML
        >>> exported = export(FML(sigma2=1.0), jnp.zeros((1, 2)))
        >>> exported.call(jnp.array([[[2.0, 0.0]], [[0.0, 3.0]]]))["eigenvalues"].tolist()
        [[1.0, 4.0], [1.0, 9.0]]
    """
    _check_arguments(function, examples, platforms)
    element_types = [_type_of(example) for example in examples]

    def on_element(*elements: Array) -> PyTree:
        try:
            return _in_plain_types(function(*elements))
        except VALUE_WAS_READ as error:
            raise ValueError(
                "the function reads its arguments' values in Python, and only pure JAX can be "
                "exported; for a Pipeline, export the receiver that its fit returns"
            ) from error

    if chunk is None:
        chunk = _default_chunk(on_element, element_types, platforms)
    on_batch = functools.partial(_in_chunks, on_element, checks.as_count("chunk", chunk, 1))

    (batch,) = jax.export.symbolic_shape("batch")
    batch_types = [jax.ShapeDtypeStruct((batch, *each.shape), each.dtype) for each in element_types]
    return jax.export.export(jax.jit(on_batch), platforms=tuple(platforms))(*batch_types)


def _check_arguments(
    function: object, examples: Sequence[Example], platforms: Sequence[str]
) -> None:
    if not callable(function) or isinstance(function, type):
        raise ValueError(
            "expected an estimator such as AutoFNE(), a fitted Receiver, or a function of arrays; "
            f"got {function!r}"
        )
    if not examples:
        raise ValueError(
            "export needs an example of each argument, for its shape and dtype: snapshots (K, N) "
            "for an estimator, or one frame for a receiver"
        )
    if not platforms or any(name not in PLATFORMS for name in platforms):
        raise ValueError(
            f'platforms must be a list of names from {PLATFORMS}, such as ["cuda"] for an NVIDIA '
            f"GPU; got {platforms!r}"
        )


def _type_of(example: Example) -> jax.ShapeDtypeStruct:
    """The type that JAX gives it: without `jax_enable_x64`, double precision becomes single."""
    if not isinstance(example, jax.ShapeDtypeStruct):
        example = jnp.asarray(example)
    return jax.ShapeDtypeStruct(example.shape, jax.dtypes.canonicalize_dtype(example.dtype))


def _in_plain_types(result: PyTree) -> PyTree:
    """JAX can load a class of pytree only in a process that has registered it."""
    if isinstance(result, Covariance):
        return {
            "matrix": result.matrix(),
            "eigenvalues": result.eigenvalues,
            "converged": result.converged,
        }
    if _is_named_tuple(result):
        fields = result._asdict().items()
        return {name: _in_plain_types(value) for name, value in fields if value is not None}

    def is_ours(node: object) -> bool:
        return isinstance(node, Covariance) or _is_named_tuple(node)

    def convert(node: PyTree) -> PyTree:
        return _in_plain_types(node) if is_ours(node) else node

    return jax.tree.map(convert, result, is_leaf=is_ours)


def _is_named_tuple(node: object) -> bool:
    return isinstance(node, tuple) and hasattr(node, "_asdict")


def _default_chunk(
    on_element: Callable[..., PyTree],
    element_types: Sequence[jax.ShapeDtypeStruct],
    platforms: Sequence[str],
) -> int:
    with linalg.exporting(True):
        result_types = jax.eval_shape(on_element, *element_types)
    arrays = jax.tree.leaves((element_types, result_types))
    entries = WORKING_SET_FACTOR * sum(math.prod(array.shape) for array in arrays)
    return max(linalg.chunk_length(entries, platform) for platform in platforms)


def _in_chunks(on_element: Callable[..., PyTree], limit: int, *batches: Array) -> PyTree:
    """Under `vmap` the function sees only fixed shapes, and no element can affect another."""

    @jax.checkpoint  # the gradient computes each chunk again, rather than storing them all
    def on_chunk(*parts: Array) -> PyTree:
        return jax.vmap(on_element)(*parts)

    @jax.custom_jvp
    def whole(*batches: Array) -> PyTree:
        with linalg.exporting(True):
            return linalg.in_chunks(on_chunk, limit, *batches)

    # JAX traces a derivative only when it is asked for, which is after `export` has returned.
    @whole.defjvp
    def whole_jvp(batches: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        with linalg.exporting(True):
            return jax.jvp(functools.partial(linalg.in_chunks, on_chunk, limit), batches, tangents)

    return whole(*batches)
