"""Saves and loads estimators, trained or not."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jaxcov import estimators, rules
from jaxcov.estimators import Estimator
from jaxcov.files.store.documents import read_document, write_document
from jaxcov.learning import LearnedFNE, Unconstrained, WeightedFNE

ESTIMATORS: dict[str, Any] = {
    name: getattr(estimators, name) for name in estimators.__all__ if name != "Estimator"
}
KINDS = ESTIMATORS | {
    k.__name__: k for k in (LearnedFNE, Unconstrained, WeightedFNE, rules.KyFan, rules.Schatten)
}


def save_estimator(path: str | os.PathLike[str], estimator: Estimator) -> None:
    """Writes one of jaxcov's estimators, with every field, as versioned JSON."""
    write_document(path, "estimator", encode(estimator))


def load_estimator(path: str | os.PathLike[str]) -> Estimator:
    """What `save_estimator` wrote. The file can name only jaxcov's own classes."""
    content = read_document(path, "estimator")
    try:
        return decode(content)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} holds no valid estimator ({error}); save it again") from None


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return {"dtype": value.dtype.name, "array": value.tolist()}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {"items": {name: encode(item) for name, item in value.items()}}
    if KINDS.get(type(value).__name__) is not type(value):
        raise ValueError(
            f"cannot save {value!r}: only jaxcov's own estimators and norms are stored. "
            "Save the arrays of jax.tree.leaves with numpy.savez"
        )
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"class": type(value).__name__} | encode(fields)


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], value["dtype"])[()]
    items = {name: decode(item) for name, item in value["items"].items()}
    return KINDS[value["class"]](**items) if "class" in value else items
