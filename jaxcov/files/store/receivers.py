"""Saves and loads fitted receivers."""

import dataclasses
import os
from typing import Any

import numpy as np

from jaxcov.detection.statistics import DETECTORS
from jaxcov.files.store.documents import read_document, write_document
from jaxcov.files.store.parameters import decode, encode
from jaxcov.pipeline import Radar, Receiver
from jaxcov.pipeline.chain import Tuning
from jaxcov.pipeline.design import Design

NUMBERS = *Tuning._fields[2:], "pfa"


def save_receiver(path: str | os.PathLike[str], receiver: Receiver) -> None:
    """Writes a receiver, with its radar, choices and thresholds, as versioned JSON."""
    design, names = receiver.design, {None: None} | {f: name for name, f in DETECTORS.items()}
    if design.detector not in names:
        raise ValueError(
            f"cannot save the detector {design.detector!r}: only {', '.join(DETECTORS)} and the "
            "receiver's own are stored"
        )
    radar = dataclasses.asdict(design.radar)
    if design.radar.calibration is not None:
        radar["calibration"] = [[g.real, g.imag] for g in design.radar.calibration]
    fields = {field.name: getattr(design, field.name) for field in dataclasses.fields(design)}
    content = {
        "design": fields | {"radar": radar, "detector": names[design.detector]},
        "estimator": encode(receiver.estimator),
        "network": encode(receiver.network),
        "basis": receiver.basis,
    }
    write_document(path, "receiver", content | {k: float(getattr(receiver, k)) for k in NUMBERS})


def load_receiver(path: str | os.PathLike[str]) -> Receiver:
    """What `save_receiver` wrote. The file can name only jaxcov's own classes."""
    content = read_document(path, "receiver")
    try:
        fields: dict[str, Any] = content["design"]
        if fields["radar"]["calibration"] is not None:
            fields["radar"]["calibration"] = np.array(fields["radar"]["calibration"]) @ [1, 1j]
        fields["radar"], fields["shape"] = Radar(**fields["radar"]), tuple(fields["shape"])
        fields["detector"] = fields["detector"] and DETECTORS[fields["detector"]]
        numbers = {name: float(content[name]) for name in NUMBERS}
        learned = {name: decode(content[name]) for name in ("estimator", "network")}
        return Receiver(design=Design(**fields), basis=str(content["basis"]), **learned, **numbers)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} holds no valid receiver ({error}); save it again") from None
