"""A TI configuration as a table of commands, from an SDK .cfg or mmWave Studio's .mmwave.json."""

import json
import math
import re
from typing import Any

Commands = dict[str, list[list[float]]]  # by name, each line's numbers in the SDK's order

# How many numbers each command that is read takes, at least and at most.
LENGTHS = {
    "dfeDataOutputMode": (1, 1),
    "channelCfg": (2, 5),
    "adcCfg": (2, 2),
    "adcbufCfg": (4, 5),
    "profileCfg": (14, 14),
    "chirpCfg": (8, 8),
    "frameCfg": (7, 8),
    "advFrameCfg": (0, 99),
    "bpmCfg": (2, 4),
    "lvdsStreamCfg": (4, 4),
    "compRangeBiasAndRxChanPhase": (3, 33),
    "antGeometry0": (1, 16),
    "antGeometry1": (1, 16),
    "antPhaseRot": (1, 16),
}
NAMES = {name.lower(): name for name in LENGTHS}
# Studio's keys in the SDK's order. None is a field that is not needed, and "?" marks an optional.
PROFILE = (
    *("profileId?", "startFreqConst_GHz", "idleTimeConst_usec", "adcStartTimeConst_usec"),
    *("rampEndTime_usec", None, None, "freqSlopeConst_MHz_usec", None, "numAdcSamples"),
    *("digOutSampleRate", None, None, None),
)
CHIRP = (
    *("chirpStartIdx", "chirpEndIdx", "profileId?", "startFreqVar_MHz?", "freqSlopeVar_KHz_usec?"),
    *("idleTimeVar_usec?", "adcStartTimeVar_usec?", "txEnable"),
)
FRAME = "chirpStartIdx", "chirpEndIdx", "numLoops", "numFrames?", "framePeriodicity_msec?"


def parse(text: str) -> Commands:
    """Studio's files also give `lanes`, which is no command of the SDK."""
    bare = re.sub(r"(?m)^[ \t]*(?://|%|#).*", "", text).strip()
    return _studio(bare) if bare.startswith(("{", "[")) else _sdk(text)


def _sdk(text: str) -> Commands:
    commands: Commands = {}
    for number, line in enumerate(text.splitlines(), 1):
        line = re.split(r"[%#]|//", line)[0].rpartition(":/>")[2]  # a pasted log has the prompt
        name, *words = line.strip(' \t;,"').split() or [""]
        if name.lower() == "flushcfg":
            commands.clear()
        if (name := NAMES.get(name.lower(), "")) == "":
            continue
        least, most = LENGTHS[name]
        if not least <= len(words) <= most:
            wanted = least if least == most else f"{least} to {most}"
            raise ValueError(
                f"line {number}: {name} takes {wanted} numbers, and has {len(words)}; mend the line"
            )
        commands.setdefault(name, []).append([_number(w, f"line {number}: {name}") for w in words])
    return commands


def _number(value: Any, where: str) -> float:
    try:
        text = str(int(value) if isinstance(value, bool) else value).strip().lower()
        number = float(int(text, 16)) if text.startswith("0x") else float(text)
    except (ValueError, OverflowError):
        number = math.nan
    if not abs(number) < 1e12:
        raise ValueError(f"{where} has {str(value)[:20]!r}; write a number, such as 57.14")
    return number


def _studio(text: str) -> Commands:
    try:
        root = json.loads(text, object_pairs_hook=lambda items: {k.lower(): v for k, v in items})
    except (ValueError, RecursionError) as error:
        raise ValueError(f"this is not valid JSON ({error}); mend it, or save it again") from None
    if isinstance(root, dict) and "mmwavedevices" not in root:
        raise ValueError("it has no mmWaveDevices; give Studio's .mmwave.json, not its .setup.json")
    if len(devices := _all(root, "mmWaveDevices")) != 1:
        raise ValueError(f"it describes {len(devices)} devices, and only one is supported")
    rf, capture = _one(devices[0], "rfConfig"), _one(devices[0], "rawDataCaptureConfig")
    waveform = str(rf.get("waveformtype", "")).lower()
    if mode := 3 * ("advanced" in waveform) or 2 * ("continuous" in waveform):
        return {"dfeDataOutputMode": [[mode]]}
    bits, kind = _row(_one(_one(rf, "rlAdcOutCfg_t"), "fmt"), "b2AdcBits", "b2AdcOutFmt")
    order = _row(_one(capture, "rlDevDataFmtCfg_t"), "iqSwapSel", "chInterleave")
    commands = {
        "channelCfg": [_row(_one(rf, "rlChanCfg_t"), "rxChannelEn", "txChannelEn", "cascading?")],
        "adcCfg": [[bits, kind]],
        "adcbufCfg": [[kind == 0, *order, 1]],
        "profileCfg": [_row(_one(p, "rlProfileCfg_t"), *PROFILE) for p in _all(rf, "rlProfiles")],
        "chirpCfg": [_row(_one(c, "rlChirpCfg_t"), *CHIRP) for c in _all(rf, "rlChirps")],
        "frameCfg": [_row(_one(rf, "rlFrameCfg_t"), *FRAME, None, None)],
    }
    if "rldevlaneenable_t" in capture:
        (mask,) = _row(_one(capture, "rlDevLaneEnable_t"), "laneEn")
        commands["lanes"] = [[int(mask).bit_count()]]
    if "rldevdatapathcfg_t" in capture:
        (content,) = _row(_one(capture, "rlDevDataPathCfg_t"), "transferFmtPkt0?")
        commands["lvdsStreamCfg"] = [[-1, 0, content, 0]]
    for chirp in _all(rf, "rlBpmChirps") if rf.get("rlbpmchirps") else ():
        if any(_row(_one(chirp, "rlBpmChirpCfg_t"), "constBpmVal?")):
            commands["bpmCfg"] = [[-1, 1, 0, 0]]
    return commands


def _all(parent: Any, key: str) -> list[Any]:
    """MATLAB rewrites a list of one as a bare object."""
    if not isinstance(parent, dict) or key.lower() not in parent:
        raise ValueError(f"{key} is missing; save the configuration again from mmWave Studio")
    return found if isinstance(found := parent[key.lower()], list) else [found]


def _one(parent: Any, key: str) -> dict[str, Any]:
    if len(found := _all(parent, key)) != 1 or not isinstance(found[0], dict):
        raise ValueError(f"{key} must be one object; save the file again from mmWave Studio")
    return found[0]


def _row(parent: dict[str, Any], *keys: str | None) -> list[float]:
    def value(key: str) -> float:
        if (name := key.rstrip("?")).lower() not in parent and name != key:
            return 0
        return _number(next(iter(_all(parent, name)), None), name)

    return [value(key) if key else 0 for key in keys]
