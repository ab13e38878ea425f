"""As much of jaxtyping as jaxcov needs to run, for a machine that has only JAX."""

import typing

import jax

Array = PRNGKeyArray = jax.Array
PyTree = typing.Any


class _Kind:
    def __class_getitem__(cls, item):
        return type(cls.__name__, (), {"dtype": cls, "dim_str": item[1]})


def __getattr__(name):
    if not name[0].isupper():
        raise AttributeError(name)
    return type(name, (_Kind,), {})
