"""What `Receiver.describe` says: a line for each of the choices."""

import numpy as np
from jaxtyping import PyTree

from jaxcov.estimators import FNE, Autoregressive
from jaxcov.pipeline.chain import Tuning
from jaxcov.pipeline.design import Design

GIVEN = "given by the caller"  # the basis of a threshold that no false-alarm rate stands behind
STALE = "for no known rate, as the receiver was changed after it was set; call recalibrate"
AS_GIVEN = "as given"  # the reason for a kind of clutter that the user named


def training(estimator: PyTree, design: Design) -> str:
    words = [f"training: {type(estimator).__name__}"]
    if isinstance(estimator, FNE) and not np.ndim(estimator.sigma2):
        words.append(f"with a floor of {10 * np.log10(estimator.sigma2):.1f} dB,")
    if isinstance(estimator, Autoregressive):
        words.append(f"of order {estimator.window_length(design.dimension) - 1},")
    words.append(f"{design.mode.words} (--adapt),")
    words.append(f"on {design.snapshots} snapshots of N = {design.dimension}")
    if design.stride > 1:
        words.append(f"spread over {2 * design.train} cells")
    if design.dimension == 1:
        words.append("(one channel, so nothing is nulled)")
    shared_by = f"{design.block} cells" if design.block > 1 else "cell"
    return f"{' '.join(words)}, one estimate for each {shared_by}"


def adopted(evidence: str) -> str:
    return f"estimator: Autoregressive was adopted, {evidence}; --estimator names another"


def statistic(tuning: Tuning, design: Design) -> str:
    if design.detector is not None:
        parts = [getattr(design.detector, "__name__", "the given detector")]
    else:
        parts = [f"between AMF and ACE (blend {tuning.blend:.2g})" if tuning.blend else "AMF"]
        if design.steps > 1:
            parts.append(f"at {design.steps} Dopplers to a bin")
    if tuning.network is not None:
        parts.append("corrected by a trained network")
    parts.append(_background(design) if tuning.local else "over the frame's level")
    return f"statistic: {', '.join(parts)}; {design.grid.describe()}{_reported(design)}"


def clutter(kind: str, reason: str) -> str:
    if kind == "spiky":
        outcome = "the threshold is raised to hold the rate; --clutter gaussian reports every echo"
    else:
        outcome = "every echo over it is reported; --clutter spiky holds the rate in a heavy tail"
    return f"clutter: {kind}, {reason}. So {outcome}"


def threshold(threshold_db: float, pfa: float, basis: str) -> str:
    if basis in (GIVEN, STALE):
        return f"threshold: {threshold_db:.1f} dB, {basis}"
    return f"threshold: {threshold_db:.1f} dB for a rate of {pfa:g}, {basis}"


def _background(design: Design) -> str:
    neighbours = f"{design.reach} cells on each side"
    return {
        "cross": f"over {neighbours} and the Doppler bins at its range",
        "os": f"over an order statistic of {neighbours}",
        "ca": f"over the mean of {neighbours}",
        "none": "not normalised",
    }[design.cfar]


def _reported(design: Design) -> str:
    if design.reported is None:
        return ""
    ranges = design.ranges[design.is_reported]
    return f"; ranges {ranges[0]:.4g} to {ranges[-1]:.4g} {'m' if design.has_metres else 'bins'}"
