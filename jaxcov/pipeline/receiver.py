"""`Receiver`: one pure function from raw frames to maps."""

import dataclasses
import functools
import hashlib
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact, PyTree

from jaxcov import _interop, checks, linalg
from jaxcov.estimators import Autoregressive, Estimator
from jaxcov.estimators.base import static
from jaxcov.pipeline.chain import NEVER_DB, FrameMaps, Tuning, batch_length, run_batch
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.facts import Calibration
from jaxcov.pipeline.fitting import fitter
from jaxcov.pipeline.fitting.calibration import Calibrated
from jaxcov.pipeline.fitting.trials import Setup
from jaxcov.pipeline.frames import FRAME_AXES, Frames, as_frames, warn_of_layout
from jaxcov.pipeline.report import detections, summary
from jaxcov.pipeline.settings import Settings
from jaxcov.pipeline.stages.network import Weights

SEAL_BYTES = 3  # so that single precision holds the seal exactly


class Words(NamedTuple):
    """Given in place of those that the calibration would make, as older receiver files do."""

    basis: str | None = None
    clutter: str | None = None
    reason: str | None = None
    evidence: str | None = None


@_interop.known_to_flax
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, init=False)
class Receiver:
    """What `Pipeline.fit` returns: a frozen pytree, whose call is pure JAX.

    The fields down to `calibration` are its leaves, so `jax.grad` reaches them. Give an optimiser
    only `trainable`, put that back with `with_trainable`, and then `recalibrate`.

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
        seal: A checksum of the leaves above and `pfa`, from when the thresholds were set.
        calibration: What the thresholds rest on, as numbers, from which `describe` is made.
        design: What is compiled in: the radar, the frame's shape and the windows.
        pfa: The false-alarm rate that the thresholds were set for.
        words: The `basis`, `clutter`, `reason` and `evidence` that were given, if any.
    """

    estimator: PyTree
    network: Weights | None
    blend: float
    local: float
    threshold_db: float
    conventional_db: float
    confirm_db: float
    censor_db: float | None
    allowance_db: float
    offset_db: float
    seal: float | None
    calibration: Calibration
    design: Design = static()
    pfa: float = static()
    words: Words = static()

    def __init__(
        self,
        design: Design,
        pfa: float,
        basis: str | None = None,
        clutter: str | None = None,
        reason: str | None = None,
        evidence: str | None = None,
        *,
        estimator: PyTree,
        network: Weights | None = None,
        blend: float = 0.0,
        local: float = 1.0,
        threshold_db: float = NEVER_DB,
        conventional_db: float = NEVER_DB,
        confirm_db: float = NEVER_DB,
        censor_db: float | None = None,
        allowance_db: float = 0.0,
        offset_db: float = 0.0,
        seal: float | None = None,
        calibration: Calibration = Calibration(),  # noqa: B008
        words: Words = Words(),  # noqa: B008
    ) -> None:
        arguments = locals()
        vars(self).update({field.name: arguments[field.name] for field in dataclasses.fields(self)})
        given = {name: arguments[name] for name in Words._fields if arguments[name] is not None}
        vars(self)["words"] = words._replace(**given)

    @property
    def basis(self) -> str:
        """What the threshold rests on, in words. Like the next three, it is made on the host."""
        return _given_or(self.words.basis, summary.basis(self.calibration, self.pfa))

    @property
    def clutter(self) -> str:
        """What `fit` took the interference to be, "gaussian" or "spiky"; or "" if unknown."""
        return _given_or(self.words.clutter, self.calibration.reason.clutter)

    @property
    def reason(self) -> str:
        """Why, in words."""
        return _given_or(self.words.reason, summary.reason(self.calibration))

    @property
    def evidence(self) -> str:
        """If `fit` adopted `Autoregressive`, what the added targets showed, in words."""
        return _given_or(self.words.evidence, summary.evidence(self.calibration))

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
        if self.design.radar.holds_cells or self.design.blanked:
            lines.insert(0, summary.cells(self.design))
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
        if clutter is None and self.reason == summary.AS_GIVEN:
            clutter = self.clutter
        settings = Settings(pfa=self.pfa if pfa is None else pfa, clutter=clutter)
        warn_of_layout(frames, self.design.radar)
        empty = None if background is None else as_frames(background)
        stack = as_frames(frames)
        setup = Setup(self.tuning, self.design_for(np.asarray(stack[0])))
        setup, facts = fitter.recalibrate(setup, settings, stack, empty)
        again = calibrated(Calibrated(setup, facts.with_comparison(self.calibration)), settings.pfa)
        return dataclasses.replace(again, words=Words(evidence=self.words.evidence))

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
        if len(shape) == 3 and shape[:2] == design.shape[:2] and not design.has_range_fft:
            design = design.for_frames(shape, real)
            design.check_window()
        if (shape, real) != (design.shape, design.real):
            kinds = "complex", "real"
            raise ValueError(
                f"the receiver was fitted to {kinds[design.real]} frames {FRAME_AXES} "
                f"= {design.shape}, and these are {kinds[real]} {frames.shape}; check the axis "
                "order, or fit a receiver to these frames"
            )
        return design


def _given_or(given: str | None, made: str) -> str:
    return made if given is None else given


def calibrated(result: Calibrated, pfa: float) -> Receiver:
    """The receiver whose thresholds were just set for this rate."""
    (tuning, design), facts = result
    return sealed(Receiver(**tuning._asdict(), calibration=facts, design=design, pfa=pfa))


def with_threshold(
    receiver: Receiver, threshold_db: float, conventional_db: float | None = None
) -> Receiver:
    """Exactly this threshold. The conventional beamformer's move with it, unless one is given."""
    if conventional_db is None:
        conventional_db = receiver.conventional_db + threshold_db - receiver.threshold_db
    return dataclasses.replace(
        receiver,
        threshold_db=threshold_db,
        conventional_db=conventional_db,
        confirm_db=receiver.confirm_db + conventional_db - receiver.conventional_db,
        calibration=receiver.calibration._replace(cells=0.0, measured_rate=0.0),
        words=receiver.words._replace(basis=None),
        seal=None,
    )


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
    estimator = receiver.estimator
    while isinstance(estimator, Estimator):  # its settings, such as a rank or an order
        for name, value in sorted(vars(estimator).items()):
            if isinstance(value, int | str):
                digest.update(f"{name}={value}".encode())
        estimator = vars(estimator)["estimator"] if estimator._wraps else None
        digest.update(type(estimator).__name__.encode() if estimator else b"")
    for leaf in jax.tree.leaves((receiver.tuning, receiver.pfa)):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        with np.errstate(over="ignore"):
            rounded = np.asarray(leaf).astype(np.complex64)
        digest.update((rounded + 0).tobytes())  # the sum makes -0 into 0
    return float(int.from_bytes(digest.digest()[:SEAL_BYTES], "big"))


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
