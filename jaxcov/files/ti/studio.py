"""Reads mmWave Studio's .mmwave.json, which holds an SDK configuration's values under keys."""

import dataclasses
import json
import re

from jaxcov.files.ti.commands import (
    ADVANCED_FRAMES,
    CONTINUOUS,
    REAL_FORMAT,
    AdcbufCfg,
    AdcCfg,
    ChannelCfg,
    ChirpCfg,
    Commands,
    FrameCfg,
    LvdsStreamCfg,
    ProfileCfg,
    parse_number,
)

COMMENT_LINE = re.compile(r"^[ \t]*(?://|%|#).*", re.MULTILINE)
CHIRP_VARIATIONS = (
    "startFreqVar_MHz",
    "freqSlopeVar_KHz_usec",
    "idleTimeVar_usec",
    "adcStartTimeVar_usec",
)


@dataclasses.dataclass(frozen=True)
class _Node:
    """A value in the JSON tree. Its keys match in either case."""

    value: object

    def has(self, key: str) -> bool:
        return isinstance(self.value, dict) and key.lower() in self.value

    def get(self, key: str) -> object:
        return self.value.get(key.lower()) if isinstance(self.value, dict) else None

    def children(self, key: str) -> list["_Node"]:
        """The list under a key. MATLAB rewrites a list of one as a bare object."""
        if not self.has(key):
            raise ValueError(f"{key} is missing; save the configuration again from mmWave Studio")
        found = self.get(key)
        items = found if isinstance(found, list) else [found]
        return [_Node(item) for item in items]

    def child(self, key: str) -> "_Node":
        found = self.children(key)
        if len(found) != 1 or not isinstance(found[0].value, dict):
            raise ValueError(f"{key} must be one object; save the file again from mmWave Studio")
        return found[0]

    def number(self, key: str) -> float:
        found = self.children(key)
        return parse_number(found[0].value if found else None, key)

    def number_or_zero(self, key: str) -> float:
        return self.number(key) if self.has(key) else 0


def is_json(text: str) -> bool:
    """Whether a configuration is Studio's, and not the SDK's."""
    return _without_comments(text).startswith(("{", "["))


def parse(text: str) -> Commands:
    """The commands that the file's settings stand for."""
    device = _only_device(_load(text))
    rf = device.child("rfConfig")
    capture = device.child("rawDataCaptureConfig")

    waveform_type = str(rf.get("waveformType")).lower()
    if "advanced" in waveform_type:
        return Commands(output_mode=ADVANCED_FRAMES)
    if "continuous" in waveform_type:
        return Commands(output_mode=CONTINUOUS)

    adc = _adc(rf.child("rlAdcOutCfg_t").child("fmt"))
    commands = Commands(
        adc=adc,
        adc_buffer=_adc_buffer(capture.child("rlDevDataFmtCfg_t"), adc),
        channel=_channel(rf.child("rlChanCfg_t")),
        profiles=[_profile(each.child("rlProfileCfg_t")) for each in rf.children("rlProfiles")],
        chirps=[_chirp(each.child("rlChirpCfg_t")) for each in rf.children("rlChirps")],
        frame=_frame(rf.child("rlFrameCfg_t")),
    )
    if capture.has("rlDevLaneEnable_t"):
        lane_mask = capture.child("rlDevLaneEnable_t").number("laneEn")
        commands.lanes = int(lane_mask).bit_count()
    if capture.has("rlDevDataPathCfg_t"):
        data_format = capture.child("rlDevDataPathCfg_t").number_or_zero("transferFmtPkt0")
        commands.stream = LvdsStreamCfg(data_format=data_format)
    if rf.get("rlBpmChirps"):
        for chirp in rf.children("rlBpmChirps"):
            if chirp.child("rlBpmChirpCfg_t").number_or_zero("constBpmVal"):
                commands.uses_bpm = True
    return commands


def _without_comments(text: str) -> str:
    return COMMENT_LINE.sub("", text).strip()


def _load(text: str) -> _Node:
    def with_lower_case_keys(items: list[tuple[str, object]]) -> dict[str, object]:
        return {key.lower(): value for key, value in items}

    try:
        return _Node(json.loads(_without_comments(text), object_pairs_hook=with_lower_case_keys))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"this is not valid JSON ({error}); mend it, or save it again") from None


def _only_device(root: _Node) -> _Node:
    if isinstance(root.value, dict) and not root.has("mmWaveDevices"):
        raise ValueError("it has no mmWaveDevices; give Studio's .mmwave.json, not its .setup.json")
    devices = root.children("mmWaveDevices")
    if len(devices) != 1:
        raise ValueError(f"it describes {len(devices)} devices, and only one is supported")
    return devices[0]


def _adc(node: _Node) -> AdcCfg:
    return AdcCfg(bits_code=node.number("b2AdcBits"), format=node.number("b2AdcOutFmt"))


def _adc_buffer(node: _Node, adc: AdcCfg) -> AdcbufCfg:
    return AdcbufCfg(
        real=adc.format == REAL_FORMAT,
        iq_swap=node.number("iqSwapSel"),
        not_interleaved=node.number("chInterleave"),
    )


def _channel(node: _Node) -> ChannelCfg:
    return ChannelCfg(
        rx_mask=node.number("rxChannelEn"),
        tx_mask=node.number("txChannelEn"),
        cascading=node.number_or_zero("cascading"),
    )


def _profile(node: _Node) -> ProfileCfg:
    return ProfileCfg(
        profile_id=node.number_or_zero("profileId"),
        start_ghz=node.number("startFreqConst_GHz"),
        idle_us=node.number("idleTimeConst_usec"),
        adc_start_us=node.number("adcStartTimeConst_usec"),
        ramp_end_us=node.number("rampEndTime_usec"),
        slope_mhz_per_us=node.number("freqSlopeConst_MHz_usec"),
        samples=node.number("numAdcSamples"),
        sample_rate_ksps=node.number("digOutSampleRate"),
    )


def _chirp(node: _Node) -> ChirpCfg:
    return ChirpCfg(
        first_index=node.number("chirpStartIdx"),
        last_index=node.number("chirpEndIdx"),
        profile_id=node.number_or_zero("profileId"),
        variations=tuple(node.number_or_zero(key) for key in CHIRP_VARIATIONS),
        tx_mask=node.number("txEnable"),
    )


def _frame(node: _Node) -> FrameCfg:
    return FrameCfg(
        first_chirp=node.number("chirpStartIdx"),
        last_chirp=node.number("chirpEndIdx"),
        loops=node.number("numLoops"),
        frames=node.number_or_zero("numFrames"),
        period_ms=node.number_or_zero("framePeriodicity_msec"),
    )
