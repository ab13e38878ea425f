"""The experiments of Aubry, De Maio and Pallotta, Section IV, and the gains that they report."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcov import estimators as e
from jaxcov.detection import doppler_steering, line_steering
from jaxcov.simulation import scenes
from jaxcov.simulation.scenario import Scenario
from jaxcov.simulation.sweeping import Sweep, sweep

GAUSSIAN_CURVES = ("FNE", "SNE", "CML", "FML", "SCM")
COMPOUND_CURVES = (*GAUSSIAN_CURVES, "NSCM", "FPE", "LRE-6", "LRE-7")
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


class Case(NamedTuple):
    """One column of one of the paper's figures."""

    name: str
    noise_db: int
    scenario: Scenario
    grid: np.ndarray  # angles in degrees, or Doppler in cycles per pulse
    steering: np.ndarray
    snapshots: tuple[int, ...]

    def run(self, trials: int, seed: int = 0, names: Sequence[str] | None = None) -> Sweep:
        """Sweeps the named estimators, or the whole figure's, as the paper sets them up."""
        kappa = self.scenario.kappa
        known = {
            **{kind.__name__: kind(1.0, kappa) for kind in (e.FNE, e.SNE, e.CML)},
            **{kind.__name__: kind() for kind in (e.SCM, e.NSCM, e.FPE, e.AutoFNE)},
            **{"FML": e.FML(1.0), "LRE-6": e.LRE(1.0, 6), "LRE-7": e.LRE(1.0, 7)},
        }
        curves = COMPOUND_CURVES if self.name == "compound" else GAUSSIAN_CURVES
        if unknown := set(names or ()) - set(known):
            raise ValueError(f"no curve is named {unknown.pop()!r}; choose from {', '.join(known)}")
        wanted = ("FNE", *(names or curves))  # every gain is FNE's
        chosen = {name: known[name] for name in wanted if name in (*curves, "AutoFNE")}
        return sweep(
            self.scenario, chosen, self.steering, snapshots=self.snapshots, trials=trials, seed=seed
        )

    def gains(self, result: Sweep) -> Iterator[tuple[int, str, float | None, float]]:
        """(K, competitor, the paper's gain if it gives one, the measured gain), in dB.

        A gain is the largest difference between FNE's curve and the competitor's.
        """
        curves = 10 * np.log10(result.sinr.mean)
        for j, k in enumerate(result.snapshots):
            for i, name in enumerate(result.estimators[1:], 1):
                reported = REPORTED[self.name, self.noise_db].get(name)
                yield (
                    k,
                    name,
                    reported[j] if reported else None,
                    (curves[0, j] - curves[i, j]).max(),
                )


def cases() -> list[Case]:
    angles, dopplers = np.linspace(-90, 90, 181), np.linspace(-0.5, 0.5, 100, endpoint=False)
    spatial = angles, np.asarray(line_steering(8, angles)), (4, 8, 16)
    temporal = dopplers, np.asarray(doppler_steering(16, dopplers)), (8, 16, 32)
    return [
        Case(name, noise_db, Scenario(interference, 10 ** (noise_db / 10), texture), *look)
        for name, interference, texture, look in [
            ("spatial", scenes.jammers(), None, spatial),
            ("compound", scenes.jammers(), 0.5, spatial),
            ("doppler", scenes.sea_clutter() + scenes.ground_clutter(), None, temporal),
        ]
        for noise_db in (0, 10)
    ]
