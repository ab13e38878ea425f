"""Evidence for training through the projection, on seeds and scenes not trained on; complex64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jaxcov as jc
from benchmarks.harness import compiled, plus_minus, race, row, table
from jaxcov import simulation as sim
from jaxcov.learning import LearnedFNE, Unconstrained, detection_loss, sinr_loss_db, train

N = 16
# Off the DFT grid, where doing nothing would be nearly optimal against stationary clutter.
STEERING = np.exp(2j * np.pi * np.outer(np.arange(25) / 25, np.arange(N))).astype("c8")
CLUTTER = sim.Scenario(sim.sea_clutter() + sim.ground_clutter(), 10.0)
JAMMERS = sim.Scenario(sim.jammers(N), 10.0)


@jax.jit
def per_trial(estimator, scenes, x):
    ratio = scenes.sinr(estimator(x), STEERING) / scenes.best_sinr(STEERING)
    return -10 * jnp.log10(ratio).mean(-1)


def kappa_from_a_bad_start():
    def loss(model, key):
        return sinr_loss_db(model(JAMMERS.draw(key, 128, 8)), STEERING, JAMMERS)

    x = JAMMERS.draw(jax.random.key(1000), 4000, 8)
    grid = {
        float(kappa): per_trial(jc.FNE(1, kappa), JAMMERS, x) for kappa in np.logspace(0, 4, 81)
    }
    best = min(grid, key=lambda kappa: grid[kappa].mean())
    table(
        f"Learning kappa at K = 8; a grid finds {best:.0f}",
        "start",
        "learned",
        "loss over the grid's, dB",
    )
    for start in 1.5, 3000.0:
        model = Unconstrained.of(jc.FNE(1.0, start), "kappa")
        adam = optax.adam(optax.cosine_decay_schedule(0.2, 400))
        kappa = float(
            train(model, loss, steps=400, optimizer=adam, progress=False)[0].constrained().kappa
        )
        row(start, kappa, plus_minus(per_trial(jc.FNE(1, kappa), JAMMERS, x) - grid[best]))


def learned_against_the_rest(k):
    seen, unseen = sim.random_scenes(0, 4096, N), sim.random_scenes(1, 4096, N)

    def loss(model, key):
        scenes = seen[jax.random.randint(key, (128,), 0, 4096)]
        return sinr_loss_db(
            model(scenes.draw(jax.random.fold_in(key, 1), 128, k)), STEERING, scenes
        )

    model, _ = train(LearnedFNE.initial(jax.random.key(0)), loss, steps=2000, progress=False)
    tuning = seen[:1024], seen[:1024].draw(jax.random.key(1000), 1024, k)
    pairs = itertools.product(np.logspace(0, 2, 11), np.logspace(1, 7, 13))
    fixed = min((jc.FNE(*pair) for pair in pairs), key=lambda e: per_trial(e, *tuning).mean())
    rivals = {
        "LearnedFNE": model,
        "AutoFNE": jc.AutoFNE(),
        f"best fixed FNE({fixed.sigma2:.3g}, {fixed.kappa:.3g})": fixed,
        "FNE(1, true kappa)": jc.FNE(1, unseen.kappa),
        "FNE(true noise, true kappa)": jc.FNE(unseen.noise, unseen.kappa),
    }
    x = unseen.draw(jax.random.key(1001), 4096, k)
    t = race(
        {name: compiled(lambda e, x: e(x).solve(STEERING[0]), e, x) for name, e in rivals.items()},
        9,
    )
    table(
        f"4,096 new scenes at K = {k}",
        "estimator",
        "SINR loss, dB",
        "less LearnedFNE's",
        "cost / FNE",
    )
    for name, estimator in rivals.items():
        losses = per_trial(estimator, unseen, x)
        row(
            name,
            plus_minus(losses),
            plus_minus(losses - per_trial(model, unseen, x)),
            t[name] / t["FNE(1, true kappa)"],
        )
    return model


def learned_detector(model, k, draws):
    """Trains on with the detection loss alone, on 512 cells with so many `draws` to each scene."""
    seen, count = sim.random_scenes(0, 4096, N), 512 // draws

    def loss(model, key):
        pick, look, draw = jax.random.split(key, 3)
        scenes = seen[jax.random.randint(pick, (count, 1), 0, 4096)]
        s = jax.random.choice(look, STEERING, (1,))
        x = scenes.draw(draw, np.arange(count * draws).reshape(count, draws), k + 1)
        cov, cell = model(x[..., 1:, :]), x[..., 0, :]
        target = jnp.sqrt(20 / scenes.best_sinr(s)) * s
        return detection_loss(cov, cell, cell + target, s, pfa=0.03, shared=1 if draws > 1 else ())

    adam = optax.adam(optax.cosine_decay_schedule(0.003, 1000))
    return train(model, loss, steps=1000, optimizer=adam, progress=False)[0]


def detection(model, k):
    levels, bounds = np.arange(8, 17, 2), (1.0, CLUTTER.kappa)
    rivals = {
        "LearnedFNE, detection loss": learned_detector(model, k, 1),
        "LearnedFNE, detection loss, shared": learned_detector(model, k, 128),
        "LearnedFNE, SINR loss alone": model,
        "AutoFNE": jc.AutoFNE(),
        "FNE": jc.FNE(*bounds),
        "CML": jc.CML(*bounds),
        "DiagonalLoading(10)": jc.DiagonalLoading(10),
    }
    result = sim.sweep(
        CLUTTER, rivals, STEERING[8], snapshots=[k], trials=20_000, target_sinr_db=levels, seed=1002
    )
    title = f"Detection at 1e-3, K = {k}, to ± {result.detection.stderr.max():.3f}"
    table(title, "SINR, dB", *levels)
    row(
        "known covariance",
        *(f"{p:.3f}" for p in stats.ncx2.sf(-2 * np.log(1e-3), 2, 2 * 10 ** (levels / 10))),
    )
    for name, curve in zip(rivals, result.detection.mean[:, 0, 0], strict=True):
        row(name, *(f"{p:.3f}" for p in curve))


def degenerate_batches():
    table(
        "10,000 steps on zero, tied and rank-deficient batches",
        "K",
        "non-finite losses",
        "non-finite parameters",
    )
    for k in 8, 32:

        def loss(models, key, k=k):
            x = CLUTTER.draw(key, 8, k)
            x = x.at[0].set(0).at[1].set(3 * jnp.eye(k, N)).at[2].set(x[2, 0]).at[3, :, 5].set(0)
            return sum(
                sinr_loss_db(model(models[2] * x), STEERING, CLUTTER) for model in models[:2]
            )

        # The last is a gain on the data, so that the gradient passes through the decomposition.
        start = LearnedFNE.initial(jax.random.key(0)), Unconstrained.of(jc.FNE(1.0, 10.0)), 1.0
        models, history = train(start, loss, steps=10_000, progress=False)
        row(
            k,
            (~np.isfinite(history)).sum(),
            sum((~np.isfinite(a)).sum() for a in jax.tree.leaves(models)),
        )


def main():
    kappa_from_a_bad_start()
    detection(learned_against_the_rest(8), 8)
    learned_against_the_rest(32)
    degenerate_batches()
