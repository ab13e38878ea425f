"""`Receiver`: one pure function from raw frames to maps."""

import dataclasses
import functools
import math

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact, PyTree

from jaxcov import checks, linalg
from jaxcov.estimators.base import static
from jaxcov.pipeline import chain
from jaxcov.pipeline.chain import Evidence, FrameMaps, Tuning
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.frames import FRAME_AXES
from jaxcov.pipeline.report import detections, summary
from jaxcov.pipeline.stages.network import Weights

NEVER_DB = 300.0  # a threshold that no level passes
COPIES_OF_FRAME = 8  # about how many arrays of a frame's size the stages hold at once


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Receiver:
    """What `Pipeline.fit` returns: a frozen pytree, whose call is pure JAX.

    The fields down to `offset_db` are its leaves, so `jax.grad` reaches them.

    Attributes:
        estimator: From each block's training cells to a covariance.
        network: If trained, the weights of a correction to the level.
        blend: The statistic, from the AMF at 0 to ACE near 1.
        local: The background, from the whole frame's at 0 to the cell's neighbours' at 1.
        threshold_db: For `level_db`, at the false-alarm rate `pfa`.
        conventional_db: The same for the conventional beamformer's map.
        confirm_db: Over this stricter level, the conventional beamformer's word is enough.
        censor_db: Cells whose conventional level is over this do not train; None for `confirm_db`.
        allowance_db: How far the conventional beamformer may lift a level that it rates higher.
        offset_db: From a conventional level to the adaptive one with the same rate, for that.
        design: What is compiled in: the radar, the frame's shape and the windows.
        pfa: The false-alarm rate that the thresholds were set for.
        basis: What the threshold rests on, in words.
        clutter: What `fit` took the interference to be, "gaussian" or "spiky"; or "" if unknown.
        reason: Why, in words.
    """

    estimator: PyTree
    network: Weights | None = None
    blend: float = 0.0
    local: float = 1.0
    threshold_db: float = NEVER_DB
    conventional_db: float = NEVER_DB
    confirm_db: float = NEVER_DB
    censor_db: float | None = None
    allowance_db: float = 0.0
    offset_db: float = 0.0
    design: Design = static()
    pfa: float = static()
    basis: str = static(default=summary.GIVEN)
    clutter: str = static(default="")
    reason: str = static(default="")

    def __call__(self, frames: Inexact[ArrayLike, "*batch pulse channel sample"]) -> FrameMaps:
        """The maps of each frame, in the frames' precision. A bad frame spoils only its own.

        Args:
            frames: Of the shape and kind that were fitted, after any batch axes.

        Returns:
            Maps of the shape (..., Doppler, range).

        Raises:
            ValueError: If the frames are of another shape, or real in place of complex.
        """
        samples = checks.as_inexact(frames)
        run = functools.partial(_with_batch_axes, self.tuning, self.design_for(samples))
        return linalg.over_shards(run, (samples,), (3,))

    def rows(self, maps: FrameMaps, *, conventional: bool = False) -> list[detections.Row]:
        """On the host, one dictionary for each target; in each frame the highest level first.

        Args:
            maps: What calling the receiver gave.
            conventional: Give the conventional beamformer's detections instead.

        Returns:
            Rows whose keys are the columns of `detections.csv`. `frame` counts through all the
            batch axes.
        """
        return detections.tabulate(maps, self.design, conventional)

    def describe(self) -> str:
        """What was chosen and why, a line for each step, with the flags that override it."""
        lines = [
            summary.training(self.estimator, self.design),
            summary.statistic(self.tuning, self.design),
        ]
        if self.clutter:
            lines.append(summary.clutter(self.clutter, self.reason))
        lines.append(summary.threshold(self.threshold_db, self.pfa, self.basis))
        return "\n".join(lines)

    @property
    def tuning(self) -> Tuning:
        """The leaves, as `pipeline.chain.process` takes them."""
        return Tuning(*(getattr(self, name) for name in Tuning._fields))

    def design_for(self, frames: Array | np.ndarray) -> Design:
        """The design for frames of this shape and kind, which must be those that were fitted.

        Only the length may differ, and only where a range cell's size does not depend on it.

        Raises:
            ValueError: If anything else differs, or the frames are too short for the window.
        """
        design = self.design
        shape = frames.shape[-3:]
        real = frames.dtype.kind != "c"
        is_range_fft = design.is_fmcw or (design.radar.compressed and design.radar.slope)
        if len(shape) == 3 and shape[:2] == design.shape[:2] and not is_range_fft:
            design = dataclasses.replace(design, shape=shape, real=real)
            design.check_window()
        if (shape, real) != (design.shape, design.real):
            kinds = "complex", "real"
            raise ValueError(
                f"the receiver was fitted to {kinds[design.real]} frames {FRAME_AXES} "
                f"= {design.shape}, and these are {kinds[real]} {frames.shape}; check the axis "
                "order, or fit a receiver to these frames"
            )
        return design


def batch_length(design: Design) -> int:
    """How many frames go through the stages at a time, which bounds the workspace."""
    scores = design.mode.lines * design.cells * design.mode.steering_count
    return linalg.chunk_length(max(COPIES_OF_FRAME * math.prod(design.shape), scores))


@functools.partial(jax.jit, static_argnums=1)
def run_batch(tuning: Tuning, design: Design, frames: Array) -> tuple[FrameMaps, Evidence]:
    """The one program that `fit` and `detect` compile, for frames with one batch axis."""
    return chain.process(frames, tuning, design)


@functools.partial(jax.jit, static_argnums=1)
def _with_batch_axes(tuning: Tuning, design: Design, frames: Array) -> FrameMaps:
    def run(stack: Array | np.ndarray) -> FrameMaps:
        maps, _ = run_batch(tuning, design, stack)
        return maps

    batch_shape = frames.shape[:-3]
    stack = frames.reshape(-1, *frames.shape[-3:])
    limit = batch_length(design)
    if not len(stack):
        blank = np.zeros((1, *stack.shape[1:]), stack.dtype)
        maps = jax.tree.map(lambda values: values[:0], run(blank))
    elif len(stack) <= limit:
        maps = run(stack)
    else:
        maps = linalg.in_chunks(jax.checkpoint(run), limit, stack)
    return jax.tree.map(lambda values: values.reshape(batch_shape + values.shape[1:]), maps)
