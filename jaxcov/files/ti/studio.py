"""Reads mmWave Studio's .mmwave.json, which holds an SDK configuration's values under keys."""

from jaxcov.files.formats.settings import Node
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
)

CHIRP_VARIATIONS = (
    "startFreqVar_MHz",
    "freqSlopeVar_KHz_usec",
    "idleTimeVar_usec",
    "adcStartTimeVar_usec",
)


def is_config(root: Node) -> bool:
    """Whether a JSON file is Studio's."""
    return root.has("mmWaveDevices")


def parse(root: Node) -> Commands:
    """The commands that the file's settings stand for."""
    device = _only_device(root)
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


def _only_device(root: Node) -> Node:
    devices = root.children("mmWaveDevices")
    if len(devices) != 1:
        raise ValueError(f"it describes {len(devices)} devices, and only one is supported")
    return devices[0]


def _adc(node: Node) -> AdcCfg:
    return AdcCfg(bits_code=node.number("b2AdcBits"), format=node.number("b2AdcOutFmt"))


def _adc_buffer(node: Node, adc: AdcCfg) -> AdcbufCfg:
    return AdcbufCfg(
        real=adc.format == REAL_FORMAT,
        iq_swap=node.number("iqSwapSel"),
        not_interleaved=node.number("chInterleave"),
    )


def _channel(node: Node) -> ChannelCfg:
    return ChannelCfg(
        rx_mask=node.number("rxChannelEn"),
        tx_mask=node.number("txChannelEn"),
        cascading=node.number_or_zero("cascading"),
    )


def _profile(node: Node) -> ProfileCfg:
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


def _chirp(node: Node) -> ChirpCfg:
    return ChirpCfg(
        first_index=node.number("chirpStartIdx"),
        last_index=node.number("chirpEndIdx"),
        profile_id=node.number_or_zero("profileId"),
        variations=tuple(node.number_or_zero(key) for key in CHIRP_VARIATIONS),
        tx_mask=node.number("txEnable"),
    )


def _frame(node: Node) -> FrameCfg:
    return FrameCfg(
        first_chirp=node.number("chirpStartIdx"),
        last_chirp=node.number("chirpEndIdx"),
        loops=node.number("numLoops"),
        frames=node.number_or_zero("numFrames"),
        period_ms=node.number_or_zero("framePeriodicity_msec"),
    )
