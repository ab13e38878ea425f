"""Saves and loads estimators, trained or not.

In the file, a number, a string or None stands for itself, and anything else is an object:

    an array                  {"dtype": "float32", "array": [...]}, with "imag" if it is complex
    a dictionary              {"items": {name: ..., ...}}
    an estimator or a norm    {"class": "FNE", "items": {field: ..., ...}}
"""

import dataclasses
import os
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxcov import checks, estimators, rules
from jaxcov.estimators import Estimator
from jaxcov.estimators.base import ranges
from jaxcov.files.store.documents import read_document, write_document
from jaxcov.learning import LearnedFNE, LearnedToeplitz, Unconstrained, WeightedFNE

# What these hold depends on the file, so no narrower type can be stated.
Json: TypeAlias = Any  # what the json module reads and writes
Decoded: TypeAlias = Any  # an estimator, or the value of any field of one
# An estimator's class becomes a dataclass as it is defined, which a type checker cannot see.
StorableClass: TypeAlias = Any

ESTIMATORS: dict[str, StorableClass] = {
    name: getattr(estimators, name) for name in estimators.__all__ if name != "Estimator"
}
# The only classes that a file can name, so that loading one runs none of its author's code.
STORABLE_CLASSES: dict[str, StorableClass] = {
    **ESTIMATORS,
    "LearnedFNE": LearnedFNE,
    "LearnedToeplitz": LearnedToeplitz,
    "Unconstrained": Unconstrained,
    "WeightedFNE": WeightedFNE,
    "KyFan": rules.KyFan,
    "Schatten": rules.Schatten,
}


def save_estimator(path: str | os.PathLike[str], estimator: Estimator) -> None:
    """Writes one of jaxcov's estimators, with every field, as versioned JSON.

    Args:
        path: The file. It appears whole or not at all.
        estimator: Trained or not.

    Raises:
        ValueError: If the estimator's class, or its norm, is not one of jaxcov's own.
        OSError: If the file cannot be written.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "estimator.json")
        ...     save_estimator(path, estimators.FNE(sigma2=1.0, kappa=100.0))
        ...     float(load_estimator(path).kappa)
        100.0
    """
    write_document(path, "estimator", encode(estimator))


def load_estimator(path: str | os.PathLike[str]) -> Estimator:
    """Reads what `save_estimator` wrote. The file can name only jaxcov's own classes.

    Args:
        path: The file.

    Returns:
        The estimator, with its arrays in the precision that they were saved in.

    Raises:
        ValueError: If the file is damaged, holds something else, or is of a later format.
        OSError: If the file cannot be opened.
    """
    content = read_document(path, "estimator")
    try:
        return decode(content)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} holds no valid estimator ({error}); save it again") from None


def encode(value: object) -> Json:
    """An estimator or one of its fields, in the form that the module's docstring shows."""
    value = checks.unboxed(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if np.iscomplexobj(value):
            return {
                "dtype": value.dtype.name,
                "array": value.real.tolist(),
                "imag": value.imag.tolist(),
            }
        return {"dtype": value.dtype.name, "array": value.tolist()}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {"items": {name: encode(item) for name, item in value.items()}}

    class_name = type(value).__name__
    if STORABLE_CLASSES.get(class_name) is not type(value):
        raise ValueError(
            f"cannot save {value!r}: only jaxcov's own estimators and norms are stored. "
            "Save the arrays of jax.tree.leaves with numpy.savez"
        )
    names = [field.name for field in dataclasses.fields(STORABLE_CLASSES[class_name])]
    fields = {name: getattr(value, name) for name in names}
    for name in ranges(value):
        if isinstance(fields.get(name), np.float64):  # how an estimator holds a plain number
            fields[name] = float(fields[name])
    return {"class": class_name} | encode(fields)


def decode(value: Json) -> Decoded:
    """The inverse of `encode`."""
    if not isinstance(value, dict):
        return value
    if "array" in value:
        array = np.array(value["array"], value["dtype"])
        if "imag" in value:
            array.imag = value["imag"]
        return array[()]  # which makes a NumPy scalar of an array with no axes
    items = {name: decode(item) for name, item in value["items"].items()}
    if "class" in value:
        return STORABLE_CLASSES[value["class"]](**items)
    return items
