"""A radar's resolution and limits, and a configuration, in words."""

from jaxcov.files.ti.config import Config
from jaxcov.pipeline import Radar

MIN_RANGE_IN_WHOLE_METRES = 1e3  # a shorter one is printed to the centimetre


def config_in_words(config: Config) -> str:
    """The frames that a configuration asks for, and how their samples are stored."""
    loops, channels, samples = config.shape
    storage = [f"{config.lanes} lanes"] if config.lanes else []
    if config.rdif:
        storage.append("RDIF")
    storage.append(f"{config.bits} bits")
    if not config.real:
        storage.append("Q first" if config.q_first else "I first")
    assumed = f" (assumed, as {config.format_doubt})" if config.format_doubt else ""
    return (
        f"{config.frames or 'endless'} frames of {loops} chirps x {channels} channels "
        f"({config.transmitters} TX x {config.receivers} RX) x {samples} "
        f"{'real' if config.real else 'complex'} samples; {', '.join(storage)}{assumed}"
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
        has_image_band = config is not None and config.image_band
        cells = samples // 2 if has_image_band else radar.cells(samples, real)
        max_range = range_step * (radar.first_range_bin + cells)
        decimals = 2 if max_range < MIN_RANGE_IN_WHOLE_METRES else 0
        spacing = (
            "range cells of" if radar.holds_cells else "range resolution"
        )  # they may be padded
        limits.append(f"{spacing} {range_step:.3g} m, up to {max_range:,.{decimals}f} m")
        if has_image_band:
            limits[-1] += ", where the image band begins"
    velocity_step = steps.get("velocity_m_s")
    if velocity_step:
        max_speed = velocity_step * pulses / 2
        limits.append(f"velocity resolution {velocity_step:.3g} m/s, within ±{max_speed:.3g} m/s")
    if config is not None and radar.positions == config.radar.positions:
        limits.append(f"antennas {config.antennas}")
    return "; ".join(limits)
