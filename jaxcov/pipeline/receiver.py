"""`Receiver`: one pure function from raw frames to maps."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxcov import checks, linalg
from jaxcov.detection.windows import check_window
from jaxcov.estimators import FNE
from jaxcov.estimators.base import static
from jaxcov.pipeline import chain, rows
from jaxcov.pipeline.chain import Evidence, FrameMaps, Tuning
from jaxcov.pipeline.design import Design


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Receiver:
    """What `Pipeline.fit` returns: a frozen pytree, whose call is pure JAX.

    Attributes:
        estimator: Its numeric fields can be differentiated, as can the next six.
        network: If trained, the weights of a correction to the level.
        blend: The statistic, from the AMF at 0 to ACE near 1.
        local: The background, from the whole frame's at 0 to the neighbours' in range at 1.
        threshold_db: For `level_db`, at the false-alarm rate `pfa`.
        conventional_db: The same for the fixed beams' map.
        confirm_db: Over this stricter level, the fixed beams' word is enough for a detection.
        design: What is compiled in: the radar, the frame's shape and the windows.
        basis: What the threshold rests on, in words.
    """

    estimator: Any
    network: Any = None
    blend: Any = 0.0
    local: Any = 1.0
    threshold_db: Any = 300.0
    conventional_db: Any = 300.0
    confirm_db: Any = 300.0
    design: Design = static()
    pfa: float = static()
    basis: str = static(default="given by the caller")

    def __call__(self, frames: Inexact[ArrayLike, "*batch pulse channel sample"]) -> FrameMaps:
        """The maps of each frame, in the frames' precision. A bad frame spoils only its own."""
        frames = checks.as_inexact(frames)
        run = functools.partial(_with_batch_axes, self.tuning, self.design_for(frames))
        return linalg.over_shards(run, (frames,), (3,))

    def rows(self, maps: FrameMaps, *, conventional: bool = False) -> list[dict[str, Any]]:
        """On the host, one dictionary for each target; in each frame the highest level first.

        The keys are the columns of `detections.csv`. `frame` counts through all the batch axes.
        `conventional` gives the fixed beams' detections instead.
        """
        return rows.tabulate(maps, self.design, conventional)

    def describe(self) -> str:
        """What was chosen, in three lines."""
        design, estimator = self.design, type(self.estimator).__name__
        if isinstance(self.estimator, FNE) and not np.ndim(self.estimator.sigma2):
            estimator += f" with a floor of {10 * np.log10(self.estimator.sigma2):.1f} dB,"
        spread = f" spread over {2 * design.train} cells" * (design.stride > 1)
        cells = f"{design.block} cells" if design.block > 1 else "cell"
        if design.detector is not None:
            statistic = getattr(design.detector, "__name__", "the given detector")
        else:
            statistic = f"between AMF and ACE (blend {self.blend:.2g})" if self.blend else "AMF"
            statistic += f", at {design.steps} looks to a Doppler bin" * (design.steps > 1)
        statistic += ", corrected by a trained network" * (self.network is not None)
        around = {"os": "an order statistic", "ca": "the mean"}.get(design.cfar)
        around = around and f"over {around} of {design.reach} cells on each side"
        background = around if self.local else "over the frame's level"
        return (
            f"training: {estimator} on {design.snapshots} snapshots of N = {design.dimension}"
            f"{spread}, one estimate for each {cells}\n"
            f"statistic: {statistic}, {background or 'not normalised'}; {design.grid.describe()}\n"
            f"threshold: {self.threshold_db:.1f} dB for a rate of {self.pfa:g}, {self.basis}"
        )

    @property
    def tuning(self) -> Tuning:
        return Tuning(*(getattr(self, name) for name in Tuning._fields))

    def design_for(self, frames: Any) -> Design:
        """The design for frames of this shape and kind, which must be those that were fitted.

        Only the length may differ, and only where a range cell's size does not depend on it.
        """
        design, shape, real = self.design, frames.shape[-3:], frames.dtype.kind != "c"
        fixed_scale = not design.is_fmcw and not (design.radar.compressed and design.radar.slope)
        if len(shape) == 3 and shape[:2] == design.shape[:2] and fixed_scale:
            design = dataclasses.replace(design, shape=shape, real=real)
            check_window(design.cells - design.block + 1, design.train, design.guard)
        if (shape, real) != (design.shape, design.real):
            kinds = "complex", "real"
            raise ValueError(
                f"the receiver was fitted to {kinds[design.real]} frames (pulse, channel, sample) "
                f"= {design.shape}, and these are {kinds[real]} {frames.shape}; check the axis "
                "order, or fit a receiver to these frames"
            )
        return design


def batch_length(design: Design) -> int:
    """How many frames go through the stages at a time, which bounds the workspace."""
    table = design.rows * design.cells * design.looks
    return linalg.chunk_length(max(8 * math.prod(design.shape), table))


@functools.partial(jax.jit, static_argnums=1)
def run_batch(tuning: Tuning, design: Design, frames: Array) -> tuple[FrameMaps, Evidence]:
    """The one program that `fit` and `detect` compile, for frames with one batch axis."""
    return chain.process(frames, tuning, design)


@functools.partial(jax.jit, static_argnums=1)
def _with_batch_axes(tuning: Tuning, design: Design, frames: Array) -> FrameMaps:
    def run(frames: Any) -> FrameMaps:
        return run_batch(tuning, design, frames)[0]

    batch, flat = frames.shape[:-3], frames.reshape(-1, *frames.shape[-3:])
    if not len(flat):
        maps = jax.tree.map(lambda a: a[:0], run(np.zeros((1, *flat.shape[1:]), flat.dtype)))
    elif len(flat) <= (limit := batch_length(design)):
        maps = run(flat)
    else:
        maps = linalg.in_chunks(jax.checkpoint(run), limit, flat)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), maps)
