"""`Design`: everything about a receiver that is fixed when it is compiled."""

import dataclasses
from collections.abc import Collection

from jaxcov import checks
from jaxcov.detection.windows import check_window
from jaxcov.pipeline import tapers
from jaxcov.pipeline.modes import MODES, Mode
from jaxcov.pipeline.modes.base import Search

CFARS = "cross", "os", "ca", "none"
CLUTTERS = "gaussian", "spiky"
CHOICES: dict[str, Collection[str]] = {"adapt": MODES, "cfar": CFARS, "clutter": CLUTTERS}


def check_choice(name: str, value: str) -> None:
    if value not in CHOICES[name]:
        raise ValueError(f"{name} must be one of {', '.join(CHOICES[name])}; got {value!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design(Search):
    """A `Layout` of the frames, a `Search` over them, and the training cells and the CFAR.

    `Pipeline` describes the fields that it shares. A field that an older receiver file lacks takes
    its default.

    Attributes:
        block: This many neighbouring cells share one estimate, which leaves them all out.
        stride: Only every so many cells of the window train.
        censor: Cells in which the conventional beamformer finds a target do not train.
        image: The relative amplitude of each echo's mirror image, from an imbalance of I and Q.
        in_moving_clutter: It fills some Doppler bins, which are then held to a higher background.
    """

    adapt: str = "channels"
    cfar: str = "os"
    train: int = 8
    block: int = 1
    stride: int = 1
    censor: bool = False
    image: float = 0.0
    in_moving_clutter: bool = True

    def __post_init__(self) -> None:
        for name in "adapt", "cfar":
            check_choice(name, getattr(self, name))
        for name in "train", "block", "stride", "steps":
            vars(self)[name] = checks.as_count(name, getattr(self, name), 1)
        super().__post_init__()
        self.mode.check()

    def for_frames(self, shape: tuple[int, int, int], real: bool) -> "Design":
        """For a pulsed radar's frames of another length, whose gates keep their size."""
        doppler, range_ = tapers.on_each_axis(self.window)
        window = self.window
        if shape != self.shape and tapers.stated_lengths(window)[1]:
            length = round(shape[2] / self.range_transform.padding)
            window = doppler, tuple(tapers.peaked(range_, length).tolist())
        return dataclasses.replace(self, shape=shape, real=real, window=window)

    def check_window(self) -> None:
        """Raises ValueError if a block and its training cells do not fit in the range."""
        if self.block > self.cells:
            raise ValueError(
                f"a block of {self.block} cells is longer than the {self.cells} there are"
            )
        check_window(self.cells - self.block + 1, self.train, self.guard)
        if self.reach < 1:
            raise ValueError(
                f"too few range cells: an echo spreads over {self.range_stretch} of the "
                f"{self.cells}, which leaves no neighbours past the guard cells; lower guard, or "
                "check range_padding and the axis order"
            )

    @property
    def mode(self) -> Mode:
        """What `adapt` means for frames of this design."""
        return MODES[self.adapt](self)

    @property
    def directions_per_beamwidth(self) -> int:
        return MODES[self.adapt].directions_per_beamwidth

    @property
    def dimension(self) -> int:
        """N, the length of a snapshot."""
        return self.mode.dimension

    @property
    def snapshots(self) -> int:
        """K, the number of training cells."""
        return len(range(0, 2 * self.train, self.stride))
