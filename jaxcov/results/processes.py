"""Passes results between the processes of a `jax.distributed` job. Nothing is pickled."""

import io
import json

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcov.files.store.documents import Json

ARRAY = "$array"  # the key that stands for one in the JSON text


class LostProcessError(RuntimeError):
    """Another process of the job has stopped."""


def gathered(value: Json) -> list[Json]:
    """Every process's value, in their order. It may hold NumPy arrays; tuples become lists."""
    message = np.frombuffer(_packed(value), np.uint8)
    try:
        lengths = multihost_utils.process_allgather(np.int32(len(message)))
        # A power of two, so that few programs are compiled.
        padded = np.zeros(1 << int(lengths.max()).bit_length(), np.uint8)
        padded[: len(message)] = message
        messages = multihost_utils.process_allgather(padded)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise LostProcessError(
            "another process of this job has stopped, so nothing was written; see its own message, "
            "and start them all again"
        ) from error
    return [_unpacked(each[:n].tobytes()) for each, n in zip(messages, lengths, strict=True)]


def _packed(value: Json) -> bytes:
    arrays: list[np.ndarray] = []

    def set_aside(array: np.ndarray) -> dict[str, int]:
        arrays.append(array)
        return {ARRAY: len(arrays) - 1}

    text = json.dumps(value, default=set_aside)
    file = io.BytesIO()
    np.savez(file, *arrays, text=np.frombuffer(text.encode(), np.uint8))
    return file.getvalue()


def _unpacked(message: bytes) -> Json:
    with np.load(io.BytesIO(message), allow_pickle=False) as stored:

        def restored(entry: dict[str, Json]) -> Json:
            return stored[f"arr_{entry[ARRAY]}"] if ARRAY in entry else entry

        return json.loads(stored["text"].tobytes(), object_hook=restored)
