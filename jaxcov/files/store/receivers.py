"""Saves and loads fitted receivers.

Each version adds fields, for which earlier files take the defaults of `Receiver` and `Design`.
Version 3 has the calibration as numbers. Earlier ones have it in words, which are kept as they are.
"""

import dataclasses
import os

import numpy as np

from jaxcov.detection.statistics import DETECTORS
from jaxcov.files.store.documents import Json, read_document, write_document
from jaxcov.files.store.parameters import decode, encode
from jaxcov.pipeline import Radar, Receiver
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.facts import Calibration
from jaxcov.pipeline.receiver import Words, present_basis, sealed
from jaxcov.pipeline.report.summary import GIVEN, STALE

TREES = "estimator", "network"
NUMBERS = "blend", "local", "threshold_db", "conventional_db", "confirm_db", "pfa"
LATER_NUMBERS = "censor_db", "allowance_db", "offset_db"


def save_receiver(path: str | os.PathLike[str], receiver: Receiver) -> None:
    """Writes a receiver, with its radar, choices and thresholds, as versioned JSON.

    Args:
        path: The file, which is replaced whole or not at all.
        receiver: Fitted or trained.

    Raises:
        ValueError: If its estimator or detector is not one of jaxcov's own.
    """
    write_document(path, "receiver", encoded(receiver))


def load_receiver(path: str | os.PathLike[str]) -> Receiver:
    """Reads what `save_receiver` wrote, in this release or an earlier one.

    Args:
        path: The file. It can name only jaxcov's own classes.

    Returns:
        The receiver.

    Raises:
        ValueError: If the file is damaged, of another kind, or from a later release.
    """
    content = read_document(path, "receiver")
    try:
        return decoded(content)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} holds no valid receiver ({error}); save it again") from None


def encoded(receiver: Receiver) -> Json:
    content = {"design": _encoded_design(receiver.design)}
    content |= {name: encode(getattr(receiver, name)) for name in TREES}
    content |= {name: float(getattr(receiver, name)) for name in NUMBERS}
    content["calibration"] = {k: float(v) for k, v in receiver.calibration._asdict().items()}
    content |= {k: text for k, text in receiver.words._asdict().items() if text is not None}
    if present_basis(receiver) == STALE:  # so that no stale rate is sealed again on loading
        content["basis"] = STALE
    for name in LATER_NUMBERS:
        if getattr(receiver, name) is not None:
            content[name] = float(getattr(receiver, name))
    return content


def decoded(content: Json) -> Receiver:
    fields: dict[str, Json] = {name: decode(content[name]) for name in TREES}
    fields |= {name: float(content[name]) for name in NUMBERS}
    fields |= {name: str(content[name]) for name in Words._fields if name in content}
    facts = {name: float(value) for name, value in content.get("calibration", {}).items()}
    fields["calibration"] = Calibration(**facts)
    fields |= {name: float(content[name]) for name in LATER_NUMBERS if name in content}
    receiver = Receiver(design=_decoded_design(content["design"]), **fields)
    return receiver if receiver.basis == GIVEN else sealed(receiver)  # if it claims a rate


def _encoded_design(design: Design) -> Json:
    names = {function: name for name, function in DETECTORS.items()}
    if design.detector is not None and design.detector not in names:
        raise ValueError(
            f"cannot save the detector {design.detector!r}: only {', '.join(DETECTORS)} and the "
            "receiver's own are stored"
        )
    radar = dataclasses.asdict(design.radar)
    if design.radar.calibration is not None:
        factors = np.array(design.radar.calibration)
        radar["calibration"] = np.stack([factors.real, factors.imag], -1).tolist()
    fields = {field.name: getattr(design, field.name) for field in dataclasses.fields(design)}
    return fields | {"radar": radar, "detector": design.detector and names[design.detector]}


def _decoded_design(fields: Json) -> Design:
    radar = fields["radar"]
    if radar["calibration"] is not None:
        radar["calibration"] = np.array(radar["calibration"]) @ [1, 1j]
    detector = fields["detector"] and DETECTORS[fields["detector"]]
    converted = {"radar": Radar(**radar), "shape": tuple(fields["shape"]), "detector": detector}
    design = Design(**fields | converted)
    design.check_window()
    return design
