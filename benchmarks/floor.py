"""AutoFNE beside the best floor in hindsight, on spectra of every shape. The noise power is 1."""

import os
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

import jaxcov
from benchmarks.harness import row, table

TRIALS = 400
TONES = 32
FLOORS = np.logspace(-0.5, 5, 23)  # a quarter of a decade apart
JAMMER_DB = 35


class Trials(NamedTuple):
    """Snapshots of one scene, with the truth and the tones in each sample's own eigenvectors."""

    snapshots: np.ndarray
    sample_values: np.ndarray
    truth: np.ndarray
    tones: np.ndarray
    optimum: np.ndarray

    def sinr(self, values):
        """Of the estimate with these eigenvalues, over the optimum: (trials, tones)."""
        weights = self.tones / np.asarray(values)[..., None]
        signal = (weights.conj() * self.tones).sum(-2).real ** 2
        residue = (weights.conj() * (self.truth @ weights)).sum(-2).real
        return signal / residue / self.optimum

    def loss_db(self, values):
        return -10 * np.log10(self.sinr(values)).mean()

    def best_floor_db(self):
        return min(self.loss_db(np.maximum(self.sample_values, floor)) for floor in FLOORS)

    def regret_db(self, values):
        return self.loss_db(values) - self.best_floor_db()


def normal(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def tones(n):
    return np.exp(2j * np.pi * np.outer(np.arange(TONES) + 0.5, np.arange(n)) / TONES)


def trials_of(covariance, snapshots):
    values, vectors = np.linalg.eigh(snapshots.mT @ snapshots.conj() / snapshots.shape[-2])
    steering = tones(len(covariance)).T
    optimum = (steering.conj() * np.linalg.solve(covariance, steering)).sum(0).real
    turn = vectors.conj().mT
    return Trials(snapshots, values, turn @ covariance @ vectors, turn @ steering, optimum)


def draw(rng, covariance, k, count=TRIALS):
    shape = count, k, len(covariance)
    white = normal(rng, shape) if np.iscomplexobj(covariance) else rng.standard_normal(shape)
    return trials_of(covariance, white @ np.linalg.cholesky(covariance).T)


def with_spectrum(rng, values):
    basis, _ = np.linalg.qr(normal(rng, (len(values),) * 2))
    return basis * values @ basis.conj().T


def jammers(rng, n, count):
    """Equal jammers over the whole field of view, each a little off an even grid of sines."""
    sines = np.linspace(-0.9, 0.9, count) + rng.uniform(-0.3, 0.3, count) / max(count, 1)
    columns = np.exp(1j * np.pi * np.arange(n)[:, None] * sines)
    return np.eye(n) + 10 ** (JAMMER_DB / 10) * columns @ columns.conj().T


def scenes(rng, n):
    lag = np.subtract.outer(np.arange(n), np.arange(n))
    interference = {
        "white noise": 0 * lag,
        "two jammers": 1e4 * np.exp(1.1j * lag) + 1e3 * np.exp(-0.5j * lag),
        "a wideband jammer": 1e5 * np.sinc(0.03 * lag) * np.exp(1.1j * lag),
        "narrow clutter": 1e5 * np.exp(-2 * (0.05 * np.pi * lag) ** 2),
        "broad clutter": 1e4 * np.exp(-2 * (0.1 * np.pi * lag) ** 2),
        "exponential clutter": 1e4 * 0.99 ** abs(lag),
    }
    found = {name: np.eye(n, dtype=complex) + each for name, each in interference.items()}
    for db in 20, 40, 60:
        found[f"a ramp of {db} dB"] = with_spectrum(rng, np.logspace(0, db / 10, n))
    for rank, power in (n // 2, 1e3), (3 * n // 4, 1e3), (n - 1, 1e2):
        values = np.r_[np.ones(n - rank), np.full(rank, power)]
        found[f"rank {rank} at {10 * np.log10(power):.0f} dB"] = with_spectrum(rng, values)
    return found


def cases(rng, n):
    """(name, covariance, K). Some eigenvalue shows the noise in each."""
    for name, covariance in scenes(rng, n).items():
        for k in n, 3 * n // 2, 2 * n, 4 * n:
            yield name, covariance, k
    for count in sorted({3 * n // 8, 5 * n // 8, 7 * n // 8, n - 1}):
        for k in count + 2, 2 * count + 2:
            yield f"{count} jammers", jammers(rng, n, count), k


@jax.jit
def automatic(snapshots):
    return jaxcov.AutoFNE()(snapshots).eigenvalues


def regrets(rng):
    """In dB, by N, K and the scene's name."""
    found = {}
    for n in 4, 8, 16:
        for name, covariance, k in cases(rng, n):
            trials = draw(rng, covariance, k)
            found[n, k, name] = trials.regret_db(automatic(trials.snapshots))
    return found


def print_regrets(regrets):
    table(f"Regret in {len(regrets)} cases", "Cases", "dB", "N", "K", "Scene")
    groups = {"Worst, K ≠ N": [case for case in regrets if case[0] != case[1]]}
    groups |= {f"Worst, K = N = {n}": [c for c in regrets if c[:2] == (n, n)] for n in (4, 8, 16)}
    for label, group in groups.items():
        worst = max(group, key=regrets.get)
        row(label, regrets[worst], *worst)
    row("Mean", np.mean(list(regrets.values())), "", "", "")


def print_dense_scenes(rng):
    table("SINR loss in dB", "Scene", "N", "K", "AutoFNE", "The best floor")
    for name, covariance, k in [
        ("10 jammers", jammers(rng, 16, 10), 12),
        ("7 jammers", jammers(rng, 8, 7), 16),
        ("Three strong dimensions", with_spectrum(rng, [1, 1e3, 1e3, 1e3]), 4),
        ("Eigenvalues spread over 60 dB", with_spectrum(rng, np.logspace(0, 6, 16)), 16),
    ]:
        trials = draw(rng, covariance, k)
        loss = trials.loss_db(automatic(trials.snapshots))
        row(name, len(covariance), k, loss, trials.best_floor_db())


def print_one_quiet_direction(rng):
    """The hardest spectrum, at its worst power from 10 to 60 dB."""
    estimators = {"AutoFNE": jaxcov.AutoFNE(), "sigma2 given": jaxcov.AutoFNE(1.0)}
    table("Worst regret under N - 1 equal eigenvalues, in dB", "N", "K", *estimators)
    for n, k in (4, 4), (8, 8), (8, 9), (8, 10), (8, 12), (16, 16), (16, 17), (16, 18), (16, 20):
        spectra = [np.r_[1, np.full(n - 1, power)] for power in np.logspace(1, 6, 11)]
        scenes = [draw(rng, with_spectrum(rng, values), k) for values in spectra]
        worst = [
            max(each.regret_db(e(each.snapshots).eigenvalues) for each in scenes)
            for e in estimators.values()
        ]
        row(n, k, *worst)


def print_detection_losses(rng, count=400_000):
    """How much stronger a target must be in white noise, for the AMF at one fixed threshold."""
    rates = 1e-2, 1e-4
    estimators = {"AutoFNE": jaxcov.AutoFNE(), "sigma2 given": jaxcov.AutoFNE(1.0)}
    columns = [f"{name}, {rate:g}" for name in estimators for rate in rates]
    table("The AMF's loss in white noise, in dB from a known covariance", "N", "K", *columns)
    for n, k in (4, 4), (4, 8), (8, 4), (8, 8), (8, 16), (16, 16):
        x, steering = normal(rng, (count, k, n)), np.ones(n, complex) / np.sqrt(n)
        losses = []
        for estimator in estimators.values():
            weights = np.asarray(estimator(x).solve(steering))
            gains = (weights @ steering).real
            noise_means = (abs(weights) ** 2).sum(-1) / gains
            for rate in rates:
                known = _needed_snr(np.ones(1), np.ones(1), rate)
                losses.append(10 * np.log10(_needed_snr(noise_means, gains, rate) / known))
        row(n, k, *losses)


def _needed_snr(noise_means, gains, rate):
    """For half of Swerling 1 targets to pass. Given the estimate, the statistic is exponential."""
    threshold = _root(lambda t: rate - np.exp(-t / noise_means).mean())
    return _root(lambda snr: np.exp(-threshold / (noise_means + snr * gains)).mean() - 0.5)


def _root(rising):
    return np.exp(brentq(lambda log: rising(np.exp(log)), -10, 30, xtol=1e-3))


def plot_loss_against_jammers(rng, path, n=16):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, k in zip(panels, (12, 32), strict=True):
        counts = range(min(k, n))
        curves = {"AutoFNE": [], "Loading, 3 dB over the known noise": [], "SCM": []}
        for count in counts:
            trials = draw(rng, jammers(rng, n, count), k)
            d = np.maximum(trials.sample_values, 0)
            pseudo_inverted = np.where(np.arange(n) < n - k, np.inf, d)
            estimates = automatic(trials.snapshots), d + 2, pseudo_inverted
            for curve, values in zip(curves.values(), estimates, strict=True):
                curve.append(trials.loss_db(values))
        for (label, curve), style in zip(curves.items(), ("o-", "x--", "s:"), strict=True):
            panel.plot(counts, curve, style, label=label, markersize=4)
        panel.set(title=f"N = {n}, K = {k}", xlabel=f"Jammers of {JAMMER_DB} dB", ylim=(0, 20))
        panel.set_xticks(counts[::2])
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("SINR loss (dB)")
    panels[1].legend()
    os.makedirs(os.path.dirname(path), exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nThe picture is in {path}")


def main():
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        print_regrets(regrets(rng))
        print_dense_scenes(rng)
        print_one_quiet_direction(rng)
        print_detection_losses(rng)
        plot_loss_against_jammers(rng, "out/jammers.png")
