"""`Receiver`: one pure function from raw frames to maps."""

import dataclasses
import functools
import hashlib
import math

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact, PyTree

from jaxcov import _interop, checks, linalg
from jaxcov.estimators import Autoregressive, Estimator
from jaxcov.estimators.base import static
from jaxcov.pipeline import chain
from jaxcov.pipeline.chain import Evidence, FrameMaps, Tuning
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.frames import FRAME_AXES, Frames, as_frames, warn_of_layout
from jaxcov.pipeline.report import detections, summary
from jaxcov.pipeline.stages.network import Weights

NEVER_DB = 300.0  # a threshold that no level passes
COPIES_OF_FRAME = 8  # about how many arrays of a frame's size the stages hold at once
SEAL_BYTES = 3  # so that single precision holds the seal exactly


@_interop.known_to_flax
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Receiver:
    """What `Pipeline.fit` returns: a frozen pytree, whose call is pure JAX.

    The fields down to `seal` are its leaves, so `jax.grad` reaches them. Give an optimiser only
    `trainable`, put that back with `with_trainable`, and then `recalibrate`.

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
        seal: A checksum of the other leaves and `pfa`, from when the thresholds were set.
        design: What is compiled in: the radar, the frame's shape and the windows.
        pfa: The false-alarm rate that the thresholds were set for.
        basis: What the threshold rests on, in words.
        clutter: What `fit` took the interference to be, "gaussian" or "spiky"; or "" if unknown.
        reason: Why, in words.
        evidence: If `fit` adopted `Autoregressive`, what the added targets showed, in words.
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
    seal: float | None = None
    design: Design = static()
    pfa: float = static()
    basis: str = static(default=summary.GIVEN)
    clutter: str = static(default="")
    reason: str = static(default="")
    evidence: str = static(default="")

    def __call__(self, frames: Inexact[ArrayLike, "*batch pulse channel sample"]) -> FrameMaps:
        """The maps of each frame, in the frames' precision. A bad frame spoils only its own.

        Args:
            frames: Of the shape and kind that were fitted, after any batch axes.

        Returns:
            Maps of the shape (..., Doppler, range).

        Raises:
            ValueError: If the frames are of another shape, or real in place of complex.
        """
        if _interop.labels_for(self, frames):
            return self  # type: ignore[return-value]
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
        """What was chosen and why, a line for each step, with the flags that override it.

        It gives a false-alarm rate only if the receiver `is_calibrated`.
        """
        lines = [
            summary.training(self.estimator, self.design),
            summary.statistic(self.tuning, self.design),
        ]
        if self.evidence and isinstance(self.estimator, Autoregressive):
            lines.insert(1, summary.adopted(self.evidence))
        if self.clutter:
            lines.append(summary.clutter(self.clutter, self.reason))
        lines.append(summary.threshold(self.threshold_db, self.pfa, present_basis(self)))
        return "\n".join(lines)

    @property
    def is_calibrated(self) -> bool:
        """Whether the threshold was set for `pfa`, and no number has changed since. On the host."""
        return present_basis(self) not in (summary.GIVEN, summary.STALE)

    @property
    def trainable(self) -> dict[str, PyTree]:
        """What an optimiser should move: the "estimator" and the "network", and no threshold."""
        return {"estimator": self.estimator, "network": self.network}

    def with_trainable(self, trainable: dict[str, PyTree]) -> "Receiver":
        """This receiver with another estimator and network. Pure JAX, so a loss may call it.

        Args:
            trainable: As `trainable` gives it, with either or both of its entries.

        Returns:
            A receiver with the old thresholds, which claims no rate until it is recalibrated.

        Raises:
            ValueError: If `trainable` is not such a dictionary.
        """
        if not isinstance(trainable, dict) or not trainable.keys() <= self.trainable.keys():
            raise ValueError(
                'with_trainable takes a dictionary of "estimator" and "network"; start from '
                "receiver.trainable"
            )
        return dataclasses.replace(self, **trainable)

    def recalibrate(
        self,
        frames: Frames | ArrayLike,
        *,
        background: Frames | ArrayLike | None = None,
        pfa: float | None = None,
        clutter: str | None = None,
    ) -> "Receiver":
        """Sets the thresholds again as `fit` does, after training or for other interference.

        The estimator, the network, the statistic and the windows are kept. It runs on the host.

        Args:
            frames: One frame (pulse, channel, sample), a stack of them, or a `Recording`. They may
                hold targets. Frames that were trained on may give too low a threshold.
            background: Frames of the same radar with no target of interest. The thresholds then
                come from these.
            pfa: The false-alarm rate; by default the receiver's own.
            clutter: "gaussian" or "spiky", as for `Pipeline`. By default it is judged from the
                frames, unless the receiver was fitted with one given.

        Returns:
            A receiver that `is_calibrated`.

        Raises:
            ValueError: If the receiver cannot take these frames, none is finite, or `pfa`
                or `clutter` is outside its range.
        """
        # Fitting builds on this module, so it is imported here.
        from jaxcov.pipeline.fitting import recalibration
        from jaxcov.pipeline.processing import Pipeline

        if clutter is None and self.reason == summary.AS_GIVEN:
            clutter = self.clutter
        settings = Pipeline(pfa=self.pfa if pfa is None else pfa, clutter=clutter)
        warn_of_layout(frames, self.design.radar)
        empty = None if background is None else as_frames(background)
        return recalibration.recalibrate(self, settings, as_frames(frames), empty)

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


def sealed(receiver: Receiver) -> Receiver:
    """Records that the thresholds are those of the receiver's present numbers.

    The seal is a leaf, and not static, so that receivers still share compiled programs and stack.
    """
    return dataclasses.replace(receiver, seal=_checksum(receiver))


def present_basis(receiver: Receiver) -> str:
    """What the threshold rests on, or `summary.STALE` if a number has moved since it was set."""
    if receiver.seal is None or receiver.basis == summary.GIVEN:
        return receiver.basis
    return receiver.basis if receiver.seal == _checksum(receiver) else summary.STALE


def _checksum(receiver: Receiver) -> float:
    """Of the numbers in single precision, to which a pass through `jit` may round them."""
    digest = hashlib.sha256(type(receiver.estimator).__name__.encode())
    if isinstance(receiver.estimator, Estimator):  # its settings, such as a rank or an order
        for name, value in sorted(vars(receiver.estimator).items()):
            if isinstance(value, int | str):
                digest.update(f"{name}={value}".encode())
    for leaf in jax.tree.leaves((receiver.tuning, receiver.pfa)):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        with np.errstate(over="ignore"):
            rounded = np.asarray(leaf).astype(np.complex64)
        digest.update((rounded + 0).tobytes())  # the sum makes -0 into 0
    return float(int.from_bytes(digest.digest()[:SEAL_BYTES], "big"))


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
