"""What `Receiver.describe` says: a line for each of the choices."""

import numpy as np
from jaxtyping import PyTree

from jaxcov.estimators import FNE, Autoregressive
from jaxcov.pipeline.chain import Tuning
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.facts import Calibration, Verdict

GIVEN = "given by the caller"  # the basis of a threshold that no false-alarm rate stands behind
STALE = "for no known rate, as the receiver was changed after it was set; call recalibrate"
AS_GIVEN = "as given"  # the reason for a kind of clutter that the user named
MAX_LISTED_RUNS = 4


def cells(design: Design) -> str:
    """What was given or measured of frames that came as range cells."""
    radar = design.radar
    parts = []
    if design.has_independent_cells:
        parts.append("independent along range (--range-padding)")
    elif radar.holds_cells:
        parts.append(f"in range, {design.range_transform.in_words()} (--window, --range-padding)")
    if radar.range_doppler:
        parts.append(f"in Doppler, {design.doppler_transform.in_words()} (--doppler-padding)")
    if design.range_stretch > 1:
        parts.append(f"so {design.guard} guard cells, and neighbours {design.range_stretch} apart")
    if design.blanked:
        bins = design.range_bins[0] + np.array(design.blanked[:MAX_LISTED_RUNS]) - [0, 1]
        runs = ", ".join(f"{a}" if a == b else f"{a} to {b}" for a, b in bins)
        more = " and others" if len(design.blanked) > MAX_LISTED_RUNS else ""
        parts.append(f"range bins {runs}{more} are blanked, and set no background")
    return f"cells: {'; '.join(parts)}"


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


def basis(facts: Calibration, pfa: float) -> str:
    cells = round(float(facts.cells))
    reached = float(facts.measured_rate)
    if not cells:
        return GIVEN
    if not reached:
        return f"from {cells:,} cells of Gaussian surrogates"
    how = "extrapolated" if np.float32(pfa) < np.float32(reached) else "set"
    return f"{how} from the measured tail of {cells:,} cells, down to {reached:.1g}"


def reason(facts: Calibration) -> str:
    excess_db = facts.tail_excess_db
    where = "in the background" if facts.from_background else "across the range"
    return {
        Verdict.UNKNOWN: "",
        Verdict.GIVEN_AS_GAUSSIAN: AS_GIVEN,
        Verdict.GIVEN_AS_SPIKY: AS_GIVEN,
        Verdict.NO_MOVING_CLUTTER: "as no moving clutter fills the range",
        Verdict.TOO_FEW_CELLS: f"as {facts.tail_cells:.0f} cells are too few to show a tail",
        Verdict.LIGHT_TAIL: f"as the tail is no heavier {where}",
        Verdict.LOCAL_ECHOES: "as the strong echoes gather at some ranges, as targets do",
        Verdict.HEAVY_TAIL: f"as the tail is {excess_db:.1f} dB over a Gaussian one {where}",
    }[facts.reason]


def evidence(facts: Calibration) -> str:
    if not facts.added_targets:
        return ""
    return (
        f"as it finds {facts.found_by_adopted:.0f} of {facts.added_targets:.0f} weak added "
        f"targets, and the default estimator {facts.found_by_default:.0f}"
    )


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
