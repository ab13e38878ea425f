"""What each estimator loses in SINR and what it costs, and how near AutoFNE comes to hindsight."""

import jax
import numpy as np

import jaxcov as jc
from benchmarks.harness import compiled, race, row, table
from jaxcov import simulation as sim
from jaxcov.simulation import paper

TRIALS = 1000
CLUTTER = sim.sea_clutter() + sim.ground_clutter()
JAMMERS = sim.jammers(16, [-35, 20], [40, 30], 0.05)


def everyone(kappa):
    """Set up as in the paper: told a noise floor of 1 and the true condition number."""
    estimators = [jc.AutoFNE(), jc.FNE(1, kappa), jc.SNE(1, kappa), jc.CML(1, kappa), jc.FML(1)]
    estimators += [jc.RCML(1, 4), jc.DiagonalLoading(10), jc.LedoitWolf(), jc.OAS(), jc.SCM()]
    estimators += [jc.NSCM(), jc.FPE(), jc.RegularizedTyler(0.1), jc.LRE(1, 4)]
    return {type(estimator).__name__: estimator for estimator in estimators}


def loss_db(scene, estimators, k):
    """Each estimator's loss, and the largest standard error among them."""
    steering = jc.doppler_steering(scene.root.shape[-1], np.arange(32) / 32)
    loss = sim.sweep(scene, estimators, steering, snapshots=[k], trials=TRIALS).loss
    return -10 * np.log10(loss.mean[:, 0]).mean(-1), 4.343 * (loss.stderr / loss.mean).mean(
        -1
    ).max()


def losses_and_costs():
    scenes = {
        "jammers": sim.Scenario(JAMMERS, 1.0),
        "jammers, noise 10 dB": sim.Scenario(JAMMERS, 10.0),
        "clutter": sim.Scenario(CLUTTER, 1.0),
        "spiky clutter": sim.Scenario(CLUTTER, 1.0, 0.5),
    }
    for k in 8, 32:
        results = [loss_db(scene, everyone(scene.kappa), k) for scene in scenes.values()]
        x = np.asarray(scenes["clutter"].draw(jax.random.key(0), 256, k), "c8")
        with jax.enable_x64(False):
            t = race(
                {
                    n: compiled(lambda x, e=e: e(x).solve(x[0, 0]), x)
                    for n, e in everyone(1e3).items()
                },
                3,
            )
        title = f"SINR loss in dB, N = 16, K = {k}, to ± {max(r[1] for r in results):.2f}"
        table(title, "estimator", *scenes, "µs per solve")
        for i, name in enumerate(t):
            row(name, *(f"{loss[i]:.2f}" for loss, _ in results), 1e6 * t[name] / len(x))


def automatic():
    table(
        "AutoFNE's loss less FNE's with the true kappa, dB",
        "scene",
        "noise dB",
        "K = N/2",
        "N",
        "2N",
    )
    gaps = []
    for case in (case for case in paper.cases() if case.name != "compound"):
        fne, auto = 10 * np.log10(case.run(4000, names=["AutoFNE"]).loss.mean).mean(-1)
        gaps += list(fne - auto)
        row(case.name, case.noise_db, *(f"{gap:+.2f}" for gap in fne - auto))
    print(f"\nworst {max(gaps):+.2f}, mean {np.mean(gaps):+.2f}")

    table(
        "AutoFNE's loss less FNE's with the best kappa in hindsight, dB",
        "scene",
        "K = N/2",
        "N",
        "2N",
    )
    loud = sim.jammers(16, [-35, 20, 50], [70, 50, 30], 0.02)
    for name, scene in {
        "jammers, texture 0.5": sim.Scenario(JAMMERS, 1.0, 0.5),
        "clutter, texture 0.5": sim.Scenario(CLUTTER, 1.0, 0.5),
        "clutter, texture 0.2": sim.Scenario(CLUTTER, 1.0, 0.2),
        "jammers to 70 dB": sim.Scenario(loud, 1.0),
    }.items():
        row(name, *(behind_hindsight(scene, k) for k in (8, 16, 32)))

    table("The same, with barely more snapshots than jammers of 20 to 70 dB", "rank", "K", "dB")
    for rank, k in (7, 8), (10, 12), (7, 7):
        powers = sim.jammers(16, np.linspace(-60, 60, rank), np.linspace(20, 70, rank), 0)
        row(rank, k, behind_hindsight(sim.Scenario(powers, 1.0), k))


def behind_hindsight(scene, k):
    kappas = np.geomspace(1.0, 10 * scene.kappa, 60)
    best = min(loss_db(scene, {"": jc.FNE(1, kappa)}, k)[0][0] for kappa in kappas)
    return f"{loss_db(scene, {'': jc.AutoFNE()}, k)[0][0] - best:+.2f}"


def main():
    with jax.enable_x64(True):
        automatic()
        losses_and_costs()
