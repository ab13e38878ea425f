"""What a TI configuration transmits: the order of its transmitters, and its chirps' timing.

One chirp, in time:

    |---- idle ----|------------------ ramp end ------------------|
                   |- ADC start -|- samples / sample rate -|
"""

from typing import NamedTuple

from jaxcov.files.formats.settings import whole_number
from jaxcov.files.ti.boards import MAX_ANTENNA_MASK, antennas_in
from jaxcov.files.ti.commands import ChirpCfg, Commands, FrameCfg, ProfileCfg, required

MAX_CHIRP_INDEX = 511  # a device holds 512 chirp definitions

# These bounds are far outside what any device does. They catch wrong units and slips of the hand.
MAX_LOOPS = 2**16
MAX_FRAMES = 2**32
MIN_SAMPLES = 2
MAX_SAMPLES = 2**16
MIN_START_GHZ = 1
MAX_START_GHZ = 1e3
MIN_SAMPLE_RATE_KSPS = 1
MAX_SLOPE_MHZ_PER_US = 1e4

# Tolerances, as a configuration's times are rounded.
RAMP_TOLERANCE_US = 0.1
RELATIVE_PERIOD_TOLERANCE = 1e-6


class Waveform(NamedTuple):
    """The chirps of a frame, in SI units."""

    tx_order: list[int]  # the transmitter of each TDM-MIMO slot
    loops: int  # how often in a frame each slot comes round
    samples: int  # of a chirp
    slope: float
    sample_rate: float
    carrier: float  # the middle of the sampled part of the sweep
    prf: float  # the rate of loops, and so of any one transmitter's chirps
    frames: int  # that were asked for; 0 is endless
    # Where the second of two slots must be resampled: how late it is, in loops.
    second_chirp_delay: float | None = None
    bpm: bool = False  # the two slots hold the sum and the difference of two transmitters


def waveform_of(commands: Commands, enabled_tx_mask: int) -> Waveform:
    """The waveform of the chirps that frameCfg names.

    It is these chirps, and not channelCfg, that say which transmitters are used and in what order.

    Raises:
        ValueError: If the commands contradict one another, or the chirps differ in more than
            their transmitter.
    """
    if commands.frame is None and commands.burst_frame is not None:
        raise ValueError(
            "frameCfg takes 7 or 8 numbers beside profileCfg, and has 6; mend the line"
        )
    frame = required(commands.frame, "frameCfg")
    chirps = _chirps_of_a_loop(commands, frame, enabled_tx_mask)
    profile = _common_profile(commands, chirps)

    # A loop that repeats itself, such as TX 1, 3, 1, 3, is taken as several shorter loops.
    tx_masks = [int(chirp.tx_mask) for chirp in chirps]
    slots = _shortest_period(tx_masks)
    loops = whole_number("frameCfg's loops", frame.loops, 1, MAX_LOOPS) * len(chirps) // slots
    send_together = any(mask.bit_count() > 1 for mask in tx_masks)
    if send_together and commands.uses_ddm:
        raise ValueError("it uses DDM, which is not supported; let the transmitters take turns")
    if send_together and slots > 1:
        raise ValueError(
            "chirpCfg sends from several transmitters at once, and changes them from chirp to "
            "chirp, which is not supported; let them take turns"
        )

    return timed(
        profile,
        # Transmitters that always send together act as one, at the place of the first.
        tx_order=[antennas_in(mask)[0] for mask in tx_masks[:slots]],
        loops=loops,
        loop_us=slots * (profile.idle_us + profile.ramp_end_us),
        frames=frame.frames,
        period_ms=frame.period_ms,
    )


def timed(
    profile: ProfileCfg,
    *,
    tx_order: list[int],
    loops: int,
    loop_us: float,
    frames: float,
    period_ms: float,
) -> Waveform:
    """The waveform of so many loops of one profile.

    Raises:
        ValueError: If the samples do not fit the ramp, or the loops the frame's period.
    """
    samples = whole_number("the profile's samples", profile.samples, MIN_SAMPLES, MAX_SAMPLES)
    _check_units(profile)
    adc_end_us = profile.adc_start_us + 1e3 * samples / profile.sample_rate_ksps
    _check_sampling_fits_ramp(profile, adc_end_us)
    _check_chirps_fit_period(period_ms, chirps_ms=loops * loop_us / 1e3)

    swept_by_middle = profile.slope_mhz_per_us * 1e6 * (profile.adc_start_us + adc_end_us) / 2
    return Waveform(
        tx_order=tx_order,
        loops=loops,
        samples=samples,
        slope=profile.slope_mhz_per_us * 1e12,
        sample_rate=profile.sample_rate_ksps * 1e3,
        carrier=profile.start_ghz * 1e9 + swept_by_middle,
        prf=1e6 / loop_us,
        frames=whole_number("frameCfg's frames", frames, 0, MAX_FRAMES),
    )


def _chirps_of_a_loop(commands: Commands, frame: FrameCfg, enabled_tx_mask: int) -> list[ChirpCfg]:
    first = whole_number("frameCfg's first chirp", frame.first_chirp, 0, MAX_CHIRP_INDEX)
    last = whole_number("frameCfg's last chirp", frame.last_chirp, first, MAX_CHIRP_INDEX)
    chirps = []
    for index in range(first, last + 1):
        chirp = _latest_definition(commands, index)
        if any(chirp.variations):
            raise ValueError(
                f"chirpCfg varies the frequency or timing of chirp {index}, which is not supported"
            )
        mask = whole_number(f"chirp {index}'s transmitter mask", chirp.tx_mask, 1, MAX_ANTENNA_MASK)
        if mask & ~enabled_tx_mask:
            raise ValueError(
                f"chirpCfg sends chirp {index} from the transmitter mask {mask}, but "
                f"channelCfg enables only {enabled_tx_mask}; make them agree"
            )
        chirps.append(chirp)
    return chirps


def _latest_definition(commands: Commands, index: int) -> ChirpCfg:
    for chirp in reversed(commands.chirps):
        if chirp.first_index <= index <= chirp.last_index:
            return chirp
    raise ValueError(f"frameCfg sends chirp {index}, which no chirpCfg defines; add one")


def _common_profile(commands: Commands, chirps: list[ChirpCfg]) -> ProfileCfg:
    used_ids = {chirp.profile_id for chirp in chirps}
    if len(used_ids) > 1:
        raise ValueError(
            f"a frame uses {len(used_ids)} profiles, and only one profile is supported"
        )
    profile_id = used_ids.pop()
    for profile in reversed(commands.profiles):
        if profile.profile_id == profile_id:
            return profile
    raise ValueError(f"chirpCfg uses profile {profile_id:g}, which no profileCfg defines; add one")


def _shortest_period(masks: list[int]) -> int:
    """The length of the shortest pattern that `masks` is whole repeats of."""
    for period in range(1, len(masks)):
        divides = len(masks) % period == 0
        if divides and masks[period:] == masks[:-period]:
            return period
    return len(masks)


def _check_units(profile: ProfileCfg) -> None:
    is_plausible = (
        MIN_START_GHZ < profile.start_ghz < MAX_START_GHZ
        and profile.idle_us >= 0
        and profile.adc_start_us >= 0
        and profile.ramp_end_us > 0
        and profile.sample_rate_ksps >= MIN_SAMPLE_RATE_KSPS
        and 0 < abs(profile.slope_mhz_per_us) < MAX_SLOPE_MHZ_PER_US
    )
    if not is_plausible:
        raise ValueError(
            f"the profile starts at {profile.start_ghz:g} GHz, with a slope of "
            f"{profile.slope_mhz_per_us:g} MHz/us, a rate of {profile.sample_rate_ksps:g} ksps and "
            f"waits of {profile.idle_us:g} and {profile.adc_start_us:g} us; check these and their "
            "units"
        )


def _check_sampling_fits_ramp(profile: ProfileCfg, adc_end_us: float) -> None:
    if adc_end_us > profile.ramp_end_us + RAMP_TOLERANCE_US:
        raise ValueError(
            f"the profile samples until {adc_end_us:.4g} us, after its ramp ends at "
            f"{profile.ramp_end_us:g} us; give the configuration that made the capture"
        )


def _check_chirps_fit_period(period_ms: float, chirps_ms: float) -> None:
    is_stated = period_ms > 0
    if is_stated and period_ms * (1 + RELATIVE_PERIOD_TOLERANCE) < chirps_ms:
        raise ValueError(
            f"a frame's chirps take {chirps_ms:.4g} ms, but frameCfg's period is "
            f"{period_ms:g} ms; give the configuration that made the capture"
        )
