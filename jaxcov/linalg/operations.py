"""What an operation is: a definition in JAX, whose annotations give its operands and results.

An annotation such as `Inexact[Array, "*batch K N"]` names the core axes, which follow any number
of batch axes. Batch axes broadcast. A result's axis takes its length from an operand's axis of the
same name, or else from the setting of that name. The kinds of number are

    Inexact or Complex   the data, all in one dtype       Float   real, in the data's precision
    Complex64, Int32, UInt32 or Bool   exactly that
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, get_args, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxcov._autodiff.moves import jvp_along

Arrays = Sequence[Array]
Shaped = Array | jax.ShapeDtypeStruct | jax.core.ShapedArray
Settings = dict[str, Hashable]

FIXED_DTYPES = {"Complex64": np.complex64, "Int32": np.int32, "UInt32": np.uint32, "Bool": np.bool_}
DATA_KINDS = "Inexact", "Complex"
KINDS = *DATA_KINDS, "Float", *FIXED_DTYPES


class Slot(NamedTuple):
    """One operand or result."""

    name: str
    kind: str  # the name of a jaxtyping category
    axes: tuple[str, ...]  # the core ones

    @classmethod
    def of(cls, name: str, annotation: PyTree) -> "Slot":
        batch, *axes = annotation.dim_str.split() or [""]
        kind = annotation.dtype.__name__
        has_batch = batch.startswith(("*", "..."))
        if kind not in KINDS or not has_batch or not all(map(str.isidentifier, axes)):
            raise TypeError(
                f'annotate {name} as in Float[Array, "*batch K N"], with one of {KINDS}'
            )
        return cls(name, kind, tuple(axes))

    @property
    def has_tangent(self) -> bool:
        return jnp.issubdtype(self.dtype(np.dtype(np.float32)), jnp.inexact)

    def batch(self, array: Shaped) -> tuple[int, ...]:
        return array.shape[: len(array.shape) - len(self.axes)]

    def entries(self, array: Shaped) -> int:
        """In one batch element."""
        return math.prod(array.shape[len(self.batch(array)) :])

    def dtype(self, data_dtype: np.dtype) -> np.dtype:
        if self.kind in FIXED_DTYPES:
            return np.dtype(FIXED_DTYPES[self.kind])
        return jnp.finfo(data_dtype).dtype if self.kind == "Float" else data_dtype


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """One row of the table. `dispatch.operation` describes the last four fields."""

    name: str
    definition: Callable[..., Any]
    operands: tuple[Slot, ...]
    results: tuple[Slot, ...]
    settings: tuple[str, ...]
    differentiable: bool = True
    linear: int = 0
    tangents: int = 0
    chunked: bool = False

    @classmethod
    def of(cls, definition: Callable[..., Any], **derivative: PyTree) -> "Operation":
        hints = get_type_hints(definition)
        parameters = inspect.signature(definition).parameters.values()
        settings = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
        operands = [each.name for each in parameters if each.name not in settings]
        returned = hints["return"]
        if hasattr(returned, "_fields"):
            results = get_type_hints(returned)
        else:
            results = {
                f"result{i}": each for i, each in enumerate(get_args(returned) or [returned])
            }
        return cls(
            name=definition.__name__.lstrip("_"),
            definition=definition,
            operands=tuple(Slot.of(name, hints[name]) for name in operands),
            results=tuple(Slot.of(*each) for each in results.items()),
            settings=tuple(settings),
            **derivative,
        )

    def __repr__(self) -> str:
        return self.name

    @property
    def fixed(self) -> int:
        """How many operands come before those that it is linear in."""
        return len(self.operands) - self.linear

    def with_slots(self, operands: Sequence[Any]) -> list[tuple[Slot, Any]]:
        return list(zip(self.operands, operands, strict=True))

    def data_dtype(self, operands: Sequence[Shaped]) -> np.dtype:
        """The data decide the precision. With none, the real operands do."""
        pairs = self.with_slots(operands)
        data = [array.dtype for slot, array in pairs if slot.kind in DATA_KINDS]
        data = data or [array.dtype for slot, array in pairs if slot.kind == "Float"]
        is_complex = any(slot.kind.startswith("Complex") for slot in self.operands + self.results)
        return np.result_type(np.complex64 if is_complex else np.float32, *data)

    def cast(self, operands: Arrays) -> list[Array]:
        """The operands in their declared dtypes, and with one number of batch axes."""
        operands = [jnp.asarray(each) for each in operands]
        self.lengths(operands)
        data_dtype = jax.dtypes.canonicalize_dtype(self.data_dtype(operands))
        batch_rank = max(len(slot.batch(array)) for slot, array in self.with_slots(operands))
        ready = []
        for slot, array in self.with_slots(operands):
            dtype = slot.dtype(data_dtype)
            if not np.can_cast(array.dtype, dtype, "same_kind"):
                raise TypeError(f"{self.name} takes {slot.name} as {dtype}, got {array.dtype}")
            missing_axes = range(batch_rank - len(slot.batch(array)))
            array = array if array.dtype == dtype else array.astype(dtype)
            ready.append(jax.lax.expand_dims(array, missing_axes) if missing_axes else array)
        return ready

    def lengths(self, operands: Sequence[Shaped]) -> dict[str, int]:
        """Of each core axis. Raises ValueError where the operands disagree."""
        lengths: dict[str, int] = {}
        for slot, array in self.with_slots(operands):
            core = array.shape[len(slot.batch(array)) :]
            lengths = dict(zip(slot.axes, core, strict=False)) | lengths
            wanted = tuple(lengths.get(axis, axis) for axis in slot.axes)
            if core != wanted:
                raise ValueError(
                    f"{self.name} takes {slot.name} with the last axes {wanted}, got {array.shape}"
                )
        return lengths

    def batch(self, operands: Sequence[Shaped]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(slot.batch(each) for slot, each in self.with_slots(operands)))

    def result_types(
        self, operands: Sequence[Shaped], settings: Settings
    ) -> list[jax.ShapeDtypeStruct]:
        lengths = settings | self.lengths(operands)
        batch = self.batch(operands)
        data_dtype = self.data_dtype(operands)
        return [
            jax.ShapeDtypeStruct((*batch, *map(lengths.get, slot.axes)), slot.dtype(data_dtype))
            for slot in self.results
        ]

    def define(self, operands: Arrays, settings: Settings) -> list[Array]:
        """The definition's results, each over the whole batch."""
        results = jax.tree.leaves(self.definition(*operands, **settings))
        pairs = zip(results, self.result_types(operands, settings), strict=True)
        return [jnp.broadcast_to(result, like.shape) for result, like in pairs]

    @functools.cached_property
    def tangent(self) -> "Operation":
        """The derivative: the operands and then the tangents of the first few, to the results'."""
        count = len(self.operands)
        moving = [i for i, slot in enumerate(self.results) if slot.has_tangent]

        def definition(*operands: Array, **settings: Hashable) -> list[Array]:
            define = functools.partial(self.define, settings=settings)
            point, tangents = operands[:count], operands[count:]
            # JAX wants each tangent in the shape of its own operand.
            pairs = [jnp.broadcast_arrays(*pair) for pair in zip(point, tangents, strict=False)]
            point = (*(pair[0] for pair in pairs), *point[len(pairs) :])
            _, changes = jvp_along(define, point, {i: pair[1] for i, pair in enumerate(pairs)})
            return [changes[i] for i in moving]

        moves = [slot._replace(name=f"{slot.name}_tangent") for slot in self.operands]
        operands = (*self.operands, *moves[: self.tangents])
        results = tuple(self.results[i] for i in moving)
        name = f"{self.name}_tangent"
        return Operation(name, definition, operands, results, self.settings, linear=self.tangents)

    @functools.cached_property
    def transpose(self) -> "Operation":
        """Of a linear one: its other operands and the results' cotangents, to its own."""
        fixed = self.fixed

        def definition(*operands: Array, **settings: Hashable) -> list[Array]:
            types = transposed.result_types(operands, settings)
            likes = [jnp.zeros_like(operands[-1], each.dtype, each.shape) for each in types]
            return self.pull_back([*operands[:fixed], *likes], operands[fixed:], settings)

        cotangents = [slot._replace(name=f"{slot.name}_cotangent") for slot in self.results]
        operands = (*self.operands[:fixed], *cotangents)
        results = self.operands[fixed:]
        name = f"{self.name}_transpose"
        transposed = dataclasses.replace(
            self,
            name=name,
            definition=definition,
            operands=operands,
            results=results,
            linear=len(cotangents),
        )
        return transposed

    def pull_back(self, operands: Arrays, cotangents: Arrays, settings: Settings) -> list[Array]:
        """The definition's transpose. Of the linear operands, only the types are read."""
        fixed = self.fixed

        def linear(*moving: Array) -> list[Array]:
            return self.define([*operands[:fixed], *moving], settings)

        pairs = zip(cotangents, self.result_types(operands, settings), strict=True)
        whole = [jnp.broadcast_to(cotangent, like.shape) for cotangent, like in pairs]
        return list(jax.linear_transpose(linear, *operands[fixed:])(whole))
