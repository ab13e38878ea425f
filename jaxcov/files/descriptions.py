"""A radar's resolution and limits, and a TI configuration, in words."""

from jaxcov.files.ti.config import Config
from jaxcov.pipeline import Radar

MIN_RANGE_IN_WHOLE_METRES = 1e3  # a shorter one is printed to the centimetre


def config_in_words(config: Config) -> str:
    """The frames that a configuration asks for, and how their samples are stored."""
    loops, channels, samples = config.shape
    return (
        f"{config.frames or 'endless'} frames of {loops} chirps x {channels} channels "
        f"({config.radar.transmitters} TX x {config.receivers} RX) x {samples} "
        f"{'real' if config.real else 'complex'} samples; {config.lanes} lanes, "
        f"{config.bits} bits, {'Q' if config.q_first else 'I'} first"
    )


def limits_in_words(
    radar: Radar, shape: tuple[int, int, int], real: bool, config: Config | None
) -> str:
    """Whatever is known of the range, the velocity and the antennas; "" if nothing is.

    Args:
        radar: What is known of the radar.
        shape: Of a frame, (pulse, channel, sample).
        real: The samples have no Q.
        config: The configuration that the radar came from, if any.
    """
    pulses, _, samples = shape
    steps = {name: step for name, (_, step) in radar.units(pulses, samples).items()}
    limits = []
    range_step = steps.get("range_m")
    if range_step:
        max_range = range_step * radar.cells(samples, real)
        decimals = 2 if max_range < MIN_RANGE_IN_WHOLE_METRES else 0
        limits.append(f"range resolution {range_step:.3g} m, up to {max_range:,.{decimals}f} m")
    velocity_step = steps.get("velocity_m_s")
    if velocity_step:
        max_speed = velocity_step * pulses / 2
        limits.append(f"velocity resolution {velocity_step:.3g} m/s, within ±{max_speed:.3g} m/s")
    if config is not None and radar.positions == config.radar.positions:
        limits.append(f"antennas {config.antennas}")
    return "; ".join(limits)
