"""A pytree of arrays as one vector of doubles, which is what a checkpoint stores.

Leaves follow one another in JAX's order. A complex number takes two places, real and then
imaginary, and a random key is stored as its data. Double precision holds all of these exactly.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

Tree = TypeVar("Tree")
Numbers = Float[np.ndarray, " numbers"]


def pack(tree: PyTree) -> Numbers:
    """Every leaf's numbers, end to end."""
    parts = [_pack_leaf(leaf) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(parts) if parts else np.empty(0)


def unpack(numbers: Numbers, like: Tree) -> Tree:
    """The inverse of `pack`, for a tree with the structure, shapes and types of `like`."""
    templates, structure = jax.tree.flatten(like)
    leaves = []
    start = 0
    for template in templates:
        stop = start + len(_pack_leaf(template))
        leaves.append(_unpack_leaf(numbers[start:stop], template))
        start = stop
    return jax.tree.unflatten(structure, leaves)


def _pack_leaf(leaf: Array) -> Numbers:
    values = np.ravel(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    if np.iscomplexobj(values):
        return values.astype(complex).view(float)
    return values.astype(float)


def _unpack_leaf(numbers: Numbers, like: Array) -> Array:
    if _is_key(like):
        data = _unpack_leaf(numbers, jax.random.key_data(like))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like))
    values = numbers.view(complex) if jnp.iscomplexobj(like) else numbers
    return jnp.asarray(values.reshape(like.shape).astype(like.dtype))


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
