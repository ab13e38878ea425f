"""The experiments of Aubry, De Maio and Pallotta, Section IV, and the gains that they report."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxcov import estimators
from jaxcov.detection import doppler_steering, line_steering
from jaxcov.estimators import Estimator
from jaxcov.simulation import scenes
from jaxcov.simulation.scenario import Scenario
from jaxcov.simulation.sweeping import Sweep, sweep

# The paper's settings.
CHANNELS = 8
PULSES = 16
NOISE_POWERS_DB = 0, 10
SIGMA2 = 1.0  # the floor that the estimators are told, whatever the true noise power
TEXTURE_SHAPE = 0.5

# Where the curves are evaluated: at every degree, or every hundredth of a cycle per pulse.
ANGLES_DEG = np.linspace(-90, 90, 181)
DOPPLERS = np.linspace(-0.5, 0.5, 100, endpoint=False)

GAUSSIAN_CURVES = ("FNE", "SNE", "CML", "FML", "SCM")
COMPOUND_CURVES = (*GAUSSIAN_CURVES, "NSCM", "FPE", "LRE-6", "LRE-7")
EXTRA_CURVES = ("AutoFNE", "LRE-6-full", "LRE-7-full")  # not in the paper; drawn on request

# FNE's gain in dB at K = N/2, N and 2N. For "spatial" at 0 dB the paper gives only an upper bound.
REPORTED: dict[tuple[str, int], dict[str, tuple[float, float, float]]] = {
    ("spatial", 0): {"CML": (0.08, 0.08, 0.08), "FML": (0.08, 0.08, 0.08)},
    ("spatial", 10): {
        "CML": (0.93, 0.80, 0.45),
        "FML": (1.26, 2.40, 1.60),
        "SCM": (5.65, 5.45, 1.60),
    },
    ("compound", 0): {
        "NSCM": (11, 6.27, 4.77),
        "FPE": (11, 6.27, 2.01),
        "SCM": (6.93, 5.38, 1.63),
        "LRE-6": (1.89, 4.74, 6.65),
        "LRE-7": (1.90, 7.50, 9.20),
    },
    ("compound", 10): {"CML": (0.94, 0.84, 0.42), "FML": (1.35, 2.35, 1.51)},
    ("doppler", 0): {"CML": (1.29, 1.38, 0.52)},
    ("doppler", 10): {"CML": (1.43, 1.42, 0.61)},
}


class Gain(NamedTuple):
    """The largest difference, over angle or Doppler, between FNE's curve and a competitor's."""

    snapshots: int
    competitor: str
    paper_db: float | None  # None where the paper gives none
    measured_db: float


class Case(NamedTuple):
    """One column of one of the paper's figures."""

    name: str  # of the figure: "spatial", "compound" or "doppler"
    noise_db: int
    scenario: Scenario
    grid: Float[np.ndarray, " A"]  # angles in degrees, or Doppler in cycles per pulse
    steering: Complex[np.ndarray, "A N"]
    snapshots: tuple[int, ...]

    def run(self, trials: int, seed: int = 0, names: Sequence[str] | None = None) -> Sweep:
        """Sweeps the figure's estimators, as the paper sets them up.

        Args:
            trials: How many to average.
            seed: Fixes the draws.
            names: Only these curves. Those that belong to another figure are left out, and FNE
                always comes first, as every gain is its own.

        Raises:
            ValueError: If no figure has a curve of one of these names.
        """
        known = self._estimators()
        for name in names or ():
            if name not in known:
                raise ValueError(f"no curve is named {name!r}; choose from {', '.join(known)}")
        in_figure = COMPOUND_CURVES if self.name == "compound" else GAUSSIAN_CURVES
        wanted = ("FNE", *(names or in_figure))
        chosen = {name: known[name] for name in wanted if name in in_figure + EXTRA_CURVES}
        return sweep(
            self.scenario, chosen, self.steering, snapshots=self.snapshots, trials=trials, seed=seed
        )

    def gains(self, result: Sweep) -> Iterator[Gain]:
        """FNE's gain over each competitor in a result of `run`, for each count of snapshots."""
        reported = REPORTED[self.name, self.noise_db]
        curves_db = dict(zip(result.estimators, 10 * np.log10(result.sinr.mean), strict=True))
        fne_db = curves_db.pop("FNE")
        for row, snapshots in enumerate(result.snapshots):
            for competitor, competitor_db in curves_db.items():
                paper_db = reported[competitor][row] if competitor in reported else None
                measured_db = (fne_db[row] - competitor_db[row]).max()
                yield Gain(snapshots, competitor, paper_db, measured_db)

    def _estimators(self) -> dict[str, Estimator]:
        true_kappa = self.scenario.kappa
        return {
            "FNE": estimators.FNE(SIGMA2, true_kappa),
            "SNE": estimators.SNE(SIGMA2, true_kappa),
            "CML": estimators.CML(SIGMA2, true_kappa),
            "SCM": estimators.SCM(),
            "NSCM": estimators.NSCM(),
            "FPE": estimators.FPE(),
            "AutoFNE": estimators.AutoFNE(),
            "FML": estimators.FML(SIGMA2),
            # The paper does not name this variant; it is the one that gives its six gains.
            "LRE-6": estimators.LRE(SIGMA2, rank=6, spectrum="flat"),
            "LRE-7": estimators.LRE(SIGMA2, rank=7, spectrum="flat"),
            "LRE-6-full": estimators.LRE(SIGMA2, rank=6),
            "LRE-7-full": estimators.LRE(SIGMA2, rank=7),
        }


def cases() -> list[Case]:
    """The six cases: each of the three figures, at each of the two noise powers."""
    over_angle = np.asarray(line_steering(CHANNELS, ANGLES_DEG))
    over_doppler = np.asarray(doppler_steering(PULSES, DOPPLERS))
    jamming = scenes.jammers(CHANNELS)
    clutter = scenes.sea_clutter(PULSES) + scenes.ground_clutter(PULSES)
    return [
        *_figure("spatial", jamming, ANGLES_DEG, over_angle),
        *_figure("compound", jamming, ANGLES_DEG, over_angle, texture=TEXTURE_SHAPE),
        *_figure("doppler", clutter, DOPPLERS, over_doppler),
    ]


def _figure(
    name: str,
    interference: Complex[np.ndarray, "N N"],
    grid: Float[np.ndarray, " A"],
    steering: Complex[np.ndarray, "A N"],
    texture: float | None = None,
) -> Iterator[Case]:
    dimension = len(interference)
    snapshots = dimension // 2, dimension, 2 * dimension
    for noise_db in NOISE_POWERS_DB:
        scenario = Scenario(interference, 10 ** (noise_db / 10), texture)
        yield Case(name, noise_db, scenario, grid, steering, snapshots)
