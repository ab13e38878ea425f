"""Which estimator suits which data, and what wrong knowledge costs those that use it."""

import jax
import numpy as np

import jaxcov
from benchmarks import floor
from benchmarks.harness import check, compiled, race, row, snapshots, table
from jaxcov import learning, simulation

TRIALS = 400
PULSES = CHANNELS = 4  # of the STAP scene, so that N is 16 throughout
N = PULSES * CHANNELS
PRIOR_ERROR_DB = 10  # by which the prior of the first table understates the interference


def loss_db(estimator, truth, k, steering):
    x = floor.normal(np.random.default_rng(1), (TRIALS, k, N)) @ np.linalg.cholesky(truth).T
    weights = np.asarray(estimator(x).solve(steering))
    optimum = np.vecdot(steering, np.linalg.solve(truth, steering.T).T).real
    sinr = abs(np.vecdot(weights, steering)) ** 2 / np.vecdot(weights, weights @ truth.T).real
    return -10 * np.log10(sinr / optimum).mean()


def ridge(slope=1.0, power_db=40.0):
    return simulation.clutter_ridge(PULSES, CHANNELS, power_db, slope) + np.eye(N)


def space_time_tones():
    over = [
        np.exp(2j * np.pi * np.outer((np.arange(8) + 0.3) / 8, range(n)))
        for n in (PULSES, CHANNELS)
    ]
    return np.kron(*over)


def by_scene():
    rng = np.random.default_rng(0)
    lag = np.arange(N)[:, None] - np.arange(N)
    scenes = {
        "2 jammers, K = 8": (floor.jammers(rng, N, 2), 8, floor.tones(N)),
        "12 jammers, K = 24": (floor.jammers(rng, N, 12), 24, floor.tones(N)),
        "full rank, K = 32": (
            100 * 0.9 ** abs(lag) * np.exp(0.5j * lag) + np.eye(N),
            32,
            floor.tones(N),
        ),
        "STAP, K = 6": (ridge(), 6, space_time_tones()),
    }
    estimators = {
        "AutoFNE()": lambda truth, c: jaxcov.AutoFNE(),
        "AutoFNE(sigma2)": lambda truth, c: jaxcov.AutoFNE(1.0),
        "NonlinearShrinkage()": lambda truth, c: jaxcov.NonlinearShrinkage(),
        "Persymmetric()": lambda truth, c: jaxcov.Persymmetric(),
        "Autoregressive(channels)": lambda truth, c: jaxcov.Autoregressive(c, 1 if c > 1 else None),
        "pretrained()": lambda truth, c: learning.pretrained(),
        "KnowledgeAided(prior)": lambda truth, c: jaxcov.KnowledgeAided(
            np.eye(N) + (truth - np.eye(N)) / 10 ** (PRIOR_ERROR_DB / 10)
        ),
        "DiagonalLoading(10)": lambda truth, c: jaxcov.DiagonalLoading(10.0),
        "SCM()": lambda truth, c: jaxcov.SCM(),
    }
    table("SINR loss in dB, N = 16", "estimator", *scenes)
    for name, make in estimators.items():
        losses = [
            loss_db(make(truth, CHANNELS if "STAP" in scene else 1), truth, k, steering)
            for scene, (truth, k, steering) in scenes.items()
        ]
        row(name, *(f"{loss:.1f}" for loss in losses))


def with_errors(truth, phase_deg):
    """Of phase, and a tenth as many dB of gain, on each antenna."""
    errors = np.random.default_rng(2).normal(0, phase_deg, (2, CHANNELS))
    gains = np.tile(10 ** (errors[0] / 200) * np.exp(1j * np.radians(errors[1])), PULSES)
    return gains[:, None] * (truth - np.eye(N)) * gains.conj() + np.eye(N)


def wrong_knowledge():
    jammer = np.kron(np.eye(PULSES), simulation.jammers(CHANNELS, 25.0, 30.0, 0.0))
    truths = {
        "the prior is right": ridge(),
        "the clutter is 10 dB stronger": ridge(power_db=50.0),
        "the ridge's slope is 10% less": ridge(0.9),
        "a jammer that the prior lacks": ridge() + jammer,
        "no clutter at all": np.eye(N, dtype=complex),
        **{f"antenna errors of {deg} degrees": with_errors(ridge(), deg) for deg in (0.5, 2, 10)},
    }
    estimators = {
        "AutoFNE()": jaxcov.AutoFNE(),
        "KnowledgeAided(prior)": jaxcov.KnowledgeAided(ridge()),
        "Persymmetric()": jaxcov.Persymmetric(),
    }
    columns = [(name, k) for k in (6, 16) for name in estimators]
    table(
        "SINR loss in dB, on a 40 dB ridge", "scene", *(f"{name}, K = {k}" for name, k in columns)
    )
    for scene, truth in truths.items():
        losses = [loss_db(estimators[name], truth, k, space_time_tones()) for name, k in columns]
        row(scene, *(f"{loss:.1f}" for loss in losses))


def shrinkage_beside_the_floor():
    """In the cases of `floor`, for each N and by how K compares with it."""
    gains = {}
    for n in 8, 16:
        for name, truth, k in floor.cases(np.random.default_rng(0), n):
            trials = floor.draw(np.random.default_rng(1), truth, k)
            own = jaxcov.NonlinearShrinkage()(trials.snapshots)._estimate
            nonlinear = trials.loss_db(own.values)
            automatic = trials.loss_db(jaxcov.AutoFNE()(trials.snapshots).eigenvalues)
            group = (
                "K < N"
                if k < n
                else "K = N to N + 1"
                if k < n + 2
                else "K to 2 N"
                if k <= 2 * n
                else "K > 2 N"
            )
            gains.setdefault(group, []).append((automatic - nonlinear, f"{name}, N = {n}, K = {k}"))
    table(
        "NonlinearShrinkage's gain over AutoFNE, dB", "", "cases", "wins", "median", "best", "worst"
    )
    for group, found in gains.items():
        values = np.array([gain for gain, _ in found])
        ends = ("{:+.1f} ({})".format(*end(found)) for end in (max, min))
        row(group, len(values), int((values > 0).sum()), f"{np.median(values):+.1f}", *ends)


def cost():
    estimators = {
        "FNE": lambda n: jaxcov.FNE(1.0, 1e3),
        "Persymmetric(FNE)": lambda n: jaxcov.Persymmetric(jaxcov.FNE(1.0, 1e3)),
        "KnowledgeAided(FNE)": lambda n: jaxcov.KnowledgeAided(
            np.eye(n, dtype="c8"), jaxcov.FNE(1.0, 1e3)
        ),
        "AutoFNE": lambda n: jaxcov.AutoFNE(),
        "Persymmetric(AutoFNE)": lambda n: jaxcov.Persymmetric(),
        "NonlinearShrinkage": lambda n: jaxcov.NonlinearShrinkage(),
    }
    table("µs for an estimate and a solve, complex64, batch 2,048", "N", "K", *estimators)
    for n, k in (16, 6), (16, 32), (32, 64):
        x = snapshots((2048, k, n))
        runs = {
            name: compiled(lambda e, x, n=n: e(x).solve(np.ones(n, "c8")), make(n), x)
            for name, make in estimators.items()
        }
        check("a prior of I", runs["KnowledgeAided(FNE)"](), np.asarray(runs["FNE"]()), 1e-3)
        row(n, k, *(1e6 * seconds / len(x) for seconds in race(runs).values()))


def main():
    with jax.enable_x64(True):
        by_scene()
        wrong_knowledge()
        shrinkage_beside_the_floor()
    cost()
