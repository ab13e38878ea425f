"""The xWRL6432, whose frames are bursts of chirps from two transmitters.

A frame is one burst of many loops, or many bursts of one loop each:

    one burst       A B A B A B A B
    many bursts     A B . . . . A B . . . . A B

With TDM, A and B each come from one transmitter. With BPM, A is their sum and B their difference.
The timing is that which TI's demo takes for its Doppler axis.
"""

import functools

import numpy as np
from jaxtyping import Float, Inexact, Num

from jaxcov.files.formats.settings import whole_number
from jaxcov.files.ti.boards import antennas_in
from jaxcov.files.ti.commands import ChannelCfg, Commands, ProfileCfg, required
from jaxcov.files.ti.waveform import MAX_LOOPS, RAMP_TOLERANCE_US, Waveform, timed

TX_PER_DEVICE = 2
RX_PER_DEVICE = 3
UNDECIMATED_RATE_KSPS = 100e3
MAX_DECIMATION = 100
MAX_ACCUMULATED = 255  # the field is one byte
TDM_PATTERNS = (0, 1)
BPM_PATTERN = 4

# The resampler is exact for Dopplers within this share of the unambiguous span, and fades beyond.
RESAMPLED_BAND = 0.9
RESAMPLER_LOADING = 1e-3  # bounds its gain for noise at the ends of a frame
MAX_RESAMPLED_LOOPS = 4096  # it is a square matrix; the device's memory holds far fewer


def check_device(channel: ChannelCfg) -> None:
    """The xWRL6844 takes the same commands, with other masks for its other antennas."""
    if channel.rx_mask >= 2**RX_PER_DEVICE or channel.tx_mask >= 2**TX_PER_DEVICE:
        raise ValueError(
            "channelCfg enables more than the xWRL6432's 3 receivers and 2 transmitters, and no "
            "other device with chirpComnCfg is supported; give the radar's flags instead"
        )


def waveform_of(commands: Commands, tx_mask: int) -> Waveform:
    """The waveform of chirpComnCfg, chirpTimingCfg and frameCfg.

    Raises:
        ValueError: If they contradict one another, or the loops are not evenly spaced.
    """
    common = required(commands.chirp_common, "chirpComnCfg")
    frame = required(commands.burst_frame, "frameCfg of 6 numbers")
    profile = _profile(commands)
    if common.mimo_pattern not in (*TDM_PATTERNS, BPM_PATTERN):
        raise ValueError(
            f"chirpComnCfg has the MIMO pattern {common.mimo_pattern:g}; use 1 (TDM) or 4 (BPM)"
        )
    tx_order = antennas_in(tx_mask)
    chirps = whole_number("frameCfg's chirps in a burst", frame.chirps_per_burst, 1, MAX_LOOPS)
    bursts = whole_number("frameCfg's bursts", frame.bursts, 1, MAX_LOOPS)
    ramps = whole_number("frameCfg's accumulated chirps", frame.accumulated, 0, MAX_ACCUMULATED)
    if chirps % len(tx_order) or (bursts > 1 and chirps > len(tx_order)):
        raise ValueError(
            f"frameCfg sends {bursts} bursts of {chirps} chirps, so its loops are not evenly "
            "spaced; record one burst of whole loops, or one chirp for each transmitter in a burst"
        )

    chirp_us = max(ramps, 1) * (profile.idle_us + profile.ramp_end_us)
    loop_us = len(tx_order) * chirp_us
    if bursts > 1:
        if frame.burst_period_us < max(loop_us - RAMP_TOLERANCE_US, RAMP_TOLERANCE_US):
            raise ValueError(
                f"a burst's chirps take {loop_us:.4g} us, but frameCfg's burst period is "
                f"{frame.burst_period_us:g} us; give the configuration that made the capture"
            )
        loop_us = frame.burst_period_us
    waveform = timed(
        profile,
        tx_order=tx_order,
        loops=bursts * chirps // len(tx_order),
        loop_us=loop_us,
        frames=frame.frames,
        period_ms=frame.period_ms,
    )
    bpm = common.mimo_pattern == BPM_PATTERN
    if len(tx_order) == 1 or (bursts == 1 and not bpm):
        return waveform
    whole_number("a frame's loops", waveform.loops, 1, MAX_RESAMPLED_LOOPS)
    return waveform._replace(second_chirp_delay=chirp_us / loop_us, bpm=bpm)


def _profile(commands: Commands) -> ProfileCfg:
    common = required(commands.chirp_common, "chirpComnCfg")
    timing = required(commands.chirp_timing, "chirpTimingCfg")
    decimation = whole_number("chirpComnCfg's decimation", common.decimation, 1, MAX_DECIMATION)
    sample_rate_ksps = UNDECIMATED_RATE_KSPS / decimation
    return ProfileCfg(
        profile_id=0,
        start_ghz=timing.start_ghz,
        idle_us=timing.idle_us,
        adc_start_us=1e3 * timing.skipped_samples / sample_rate_ksps,
        ramp_end_us=common.ramp_end_us,
        slope_mhz_per_us=timing.slope_mhz_per_us,
        samples=common.samples,
        sample_rate_ksps=sample_rate_ksps,
    )


def simultaneous(
    frame: Num[np.ndarray, "pulse channel sample"], delay: float, bpm: bool
) -> Inexact[np.ndarray, "pulse channel sample"]:
    """Each transmitter's own channels, as if both had been sampled at the time of chirp A.

    Args:
        frame: With the receivers of chirp A, and then those of chirp B.
        delay: How late B is, in loops.
        bpm: A and B are the sum and the difference.
    """
    if frame.shape[1] % TX_PER_DEVICE or len(frame) > MAX_RESAMPLED_LOOPS:
        raise ValueError(f"frames of {frame.shape} are not the configuration's; check --shape")
    dtype = np.result_type(frame.dtype, np.float32)
    first, late = np.split(frame.astype(dtype), TX_PER_DEVICE, axis=1)
    second = np.tensordot(_resampler(len(frame), delay), late, axes=1)
    groups = [(first + second) / 2, (first - second) / 2] if bpm else [first, second]
    return np.concatenate(groups, axis=1).astype(dtype)


@functools.lru_cache(maxsize=1)
def _resampler(loops: int, delay: float) -> Float[np.ndarray, "loops loops"]:
    """The least-squares estimate of a band-limited signal at times n, from times n + delay.

    A phase ramp over the Doppler bins would treat the frame as periodic, and its wrap would put
    a ghost of every strong mover at the highest speed.
    """
    lags = np.subtract.outer(np.arange(loops), np.arange(loops))
    among_samples = np.sinc(RESAMPLED_BAND * lags) + RESAMPLER_LOADING * np.eye(loops)
    with_wanted = np.sinc(RESAMPLED_BAND * (lags - delay))
    weights = np.linalg.solve(among_samples, with_wanted.T).T
    return weights / weights.sum(axis=1, keepdims=True)  # so that static clutter stays exact
