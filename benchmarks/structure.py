"""`Autoregressive` and `learning.pretrained()` beside `AutoFNE`, on simulated and measured data."""

import re
import sys
from unittest import mock

import jax
import numpy as np

import jaxcov
from benchmarks import hard_scenes, recordings, sensitivity
from benchmarks.harness import compiled, race, row, snapshots, table
from benchmarks.recordings import measured, rooms_and_roads
from benchmarks.sensitivity import adaptive_db, level_of_targets
from jaxcov import learning
from jaxcov.learning.sensitivity import crossing_db, median_gain
from jaxcov.pipeline import Pipeline
from jaxcov.pipeline.fitting import structure

GUARD = 3
RATE = 3e-3
FIGURE = "docs/few-snapshots.png"


def contenders(channels=1):
    return {
        "AutoFNE": jaxcov.AutoFNE(),
        "Autoregressive": jaxcov.Autoregressive(channels),
        "pretrained": learning.pretrained(),
    }


@jax.jit
def weights(estimator, matrices, count, steering):
    return estimator.from_matrix(matrices, count).solve(steering)


def loss_db(estimator, scene, steering, k, trials=400):
    """The SINR loss, averaged in dB over trials and steering vectors. The truth is in NumPy."""
    x = np.asarray(scene.draw(jax.random.key(0), trials, k))
    w = np.asarray(weights(estimator, x.mT @ x.conj() / k, np.float64(k), steering))
    truth = np.asarray(scene.covariance)
    best = np.vecdot(steering, np.linalg.solve(truth, steering.T).T).real
    sinr = abs(np.vecdot(w, steering)) ** 2 / np.vecdot(w, w @ truth.T).real
    return float(np.mean(10 * np.log10(best / sinr)))


def simulated():
    table("SINR loss in dB, N = 16", "scene", "K", *contenders())
    scenes = {
        "the paper's Doppler case": hard_scenes.doppler(),
        "a spiky sea": hard_scenes.sea(),
        "jammers, perfect array": hard_scenes.jammed(16, phase_deg=0),
        "jammers, 5° errors": hard_scenes.jammed(16, phase_deg=5),
        "clutter, 0.5° errors": hard_scenes.cluttered(16, phase_deg=0.5),
        "clutter, 5° errors": hard_scenes.cluttered(16, phase_deg=5),
        "no structure, rank 4": hard_scenes.unstructured(16, 4, 50),
        "no structure, full rank": hard_scenes.unstructured(16),
    }
    for name, scene in scenes.items():
        for k in 8, 32, 128:
            row(name, k, *(f"{loss_db(e, *scene, k):.2f}" for e in contenders().values()))


def figure():
    from matplotlib.figure import Figure

    counts = 2, 4, 8, 16, 32, 64, 128
    estimators = {
        "SCM": jaxcov.SCM(),
        "loading, 10 dB": jaxcov.DiagonalLoading(10.0),
    } | contenders()
    panels = {
        "Over 16 pulses: the paper's sea and ground clutter": hard_scenes.doppler(),
        "Across 16 antennas with 5° errors: two jammers": hard_scenes.jammed(16),
    }
    drawing = Figure(figsize=(10, 3.9), layout="constrained")
    for axes, (title, scene) in zip(
        drawing.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        for (name, estimator), marker in zip(estimators.items(), "xs^Do", strict=True):
            losses = [loss_db(estimator, *scene, k) for k in counts]
            axes.loglog(counts, losses, marker=marker, markersize=4, label=name)
        ticks = 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30
        axes.set(title=title, xlabel="Snapshots, K")
        axes.set_xticks(counts, map(str, counts))
        axes.set_yticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    drawing.axes[0].set_ylabel("SINR loss, dB")
    drawing.axes[1].legend(loc="lower left")
    drawing.savefig(FIGURE, dpi=90)
    print(f"\nwrote {FIGURE}")


def output_power(cov, cell, steering):
    """Through the filter with unit gain on each steering vector."""
    return jaxcov.amf(cov, cell, steering) / cov.quadratic(steering)


def held_out_db(estimator, lines, k):
    """Averaged over `lines` (line, range, N), put in dB, and averaged over 32 tones."""
    tones = hard_scenes.tones(lines.shape[-1])
    power = jaxcov.scan(lines, tones, estimator, train=k // 2, guard=GUARD, detector=output_power)
    return float(np.mean(10 * np.log10(np.asarray(power).mean((0, 1)))))


def compressed(case):
    """(frame, pulse, channel, range). Mountain Top's chirp is not weighted."""
    window = "none" if case.radar.chirp_duration else "hann"
    return case.radar.compress(case.frames.astype(complex), window)


def held_out_lines():
    """name -> (lines, K)."""
    if not (cases := measured()):
        return {}
    lines = {name: (compressed(cases[name])[:, :, 0].mT, 8) for name in ("IPIX 30", "IPIX 17")}
    mountain = compressed(cases["Mountain Top, STAP"])[0]
    lines["Mountain Top, over 16 pulses"] = mountain.transpose(1, 2, 0), 8
    for k in 8, 16, 32:
        lines[f"Mountain Top, across 14 antennas, K = {k}"] = mountain.mT, k
    for name in "road", "two_movers":
        lines[f"{name}, across 8 antennas"] = compressed(rooms_and_roads()[name])[0, ::8].mT, 8
    return lines


def held_out():
    table(
        "Held-out power, dB less than AutoFNE's", "recording", "K", "Autoregressive", "pretrained"
    )
    for name, (lines, k) in held_out_lines().items():
        plain, *others = (held_out_db(estimator, lines, k) for estimator in contenders().values())
        row(name, k, *(f"{plain - other:.1f}" for other in others))


def space_time_cells(case, frames):
    return case.radar.compress(frames, "none").reshape(*frames.shape[:-3], 224, -1).mT


def margin_db(case, estimator, k):
    """The known target's AMF over the highest elsewhere, at its own steering vector."""
    steering = np.kron(np.exp(0.5j * np.pi * np.arange(16)), np.exp(0.25j * np.pi * np.arange(14)))
    cells = space_time_cells(case, case.frames[0])
    amf = np.asarray(jaxcov.scan(cells, steering, estimator, train=k // 2, guard=GUARD))
    return 10 * np.log10(amf[145:148].max() / np.delete(amf, case.known).max())


@jax.jit
def amf_of_each(estimator, training, cells, steering):
    return jax.lax.map(
        lambda each: jaxcov.amf(estimator(each[0]), *each[1:]),
        (training, cells, steering),
        batch_size=8,
    )


def needed_db(case, estimator, k, count=96):
    """For targets added through the chirp, each at its own steering vector, with one threshold."""
    rng = np.random.default_rng(0)
    cells = space_time_cells(case, case.frames[0].astype(complex))
    reach = k // 2 + GUARD
    gate = rng.choice(np.delete(np.arange(len(cells)), case.known)[24:-24], count)
    doppler, sine = rng.uniform(-8, 8, count), rng.uniform(-0.87, 0.87, count)
    places = zip(gate + rng.uniform(-0.5, 0.5, count), doppler, sine, strict=True)
    echoes = space_time_cells(case, np.stack([case.echo(*place) for place in places]))
    echoes *= np.exp(2j * np.pi * rng.uniform(size=(count, 1, 1))) * abs(case.frames).mean()
    pulse, channel = np.divmod(np.arange(224), 14)
    steering = np.exp(2j * np.pi * (np.outer(doppler, pulse) / 16 + np.outer(sine, channel) / 2))

    untouched = jaxcov.scan(cells, steering, estimator, train=k // 2, guard=GUARD)
    threshold = np.quantile(np.delete(np.asarray(untouched), case.known, 0), 1 - RATE)
    near = gate[:, None] + np.arange(-reach, reach + 1)
    echoes = np.take_along_axis(echoes, near[..., None], 1)

    def excess_db(power_db):
        x = cells[near] + echoes * 10 ** (power_db[:, None, None] / 20)
        training = np.delete(x, np.s_[k // 2 : -(k // 2)], 1)
        return 10 * np.log10(amf_of_each(estimator, training, x[:, reach], steering) / threshold)

    return crossing_db(excess_db, np.full(count, -85.0), np.full(count, -15.0), halvings=5)


def mountain_top():
    if not (case := measured().get("Mountain Top, STAP")):
        return
    columns = "margin dB", "gain on added targets dB", "its standard error"
    table("Mountain Top, N = 224", "K", "estimator", *columns)
    for k in 10, 20, 40:
        needed = {name: needed_db(case, e, k) for name, e in contenders(14).items()}
        for name, estimator in contenders(14).items():
            figures = margin_db(case, estimator, k), *median_gain(needed["AutoFNE"], needed[name])
            row(k, name, *(f"{figure:.1f}" for figure in figures))


def in_the_receiver():
    """The receiver as `fit` chooses it, over the one that it would have been with no trial."""
    columns = "adapt", "estimator", "gain dB", "missed at +30 dB", "and with no trial"
    table("The receiver, at the same measured rate", "recording", *columns)
    cases = {name: case for name, case in measured().items() if "channels" not in name}
    for name in "jammers", "ridge and jammers", "drifting ridge":
        cases[name] = recordings.simulated(name, 4)._replace(adapt="both")
    for name, case in cases.items():
        pipeline = Pipeline(radar=case.radar, adapt=case.adapt, pfa=RATE)
        chosen = pipeline.fit(case.frames)
        kind = type(chosen.estimator).__name__
        if kind != "Autoregressive":
            row(name, chosen.design.adapt, kind, 0, "", "")
            continue
        with mock.patch.object(structure, "MIN_HELD_OUT_DB", np.inf):
            plain = pipeline.fit(case.frames)
        needed, missed = [], []
        for receiver in plain, chosen:
            threshold, at = level_of_targets(case, receiver, adaptive_db, count=24)
            needed.append(sensitivity.needed_db(threshold, at, count=24))
            missed.append(int((at(30.0) <= threshold).sum()))
        gain = "{:.1f} ± {:.1f}".format(*median_gain(*needed))
        row(name, chosen.design.adapt, kind, gain, *missed[::-1])


def cost():
    table("µs for an estimate and a solve, complex64", "N", "K", *contenders(), "compile s")
    for n, channels, k, batch in (16, 1, 8, 1024), *((224, 14, k, 64) for k in (10, 20, 40, 80)):
        x, steering = snapshots((batch, k, n)), snapshots((n,))
        runs = {
            name: compiled(lambda e, x, s: e(x).solve(s), estimator, x, steering)
            for name, estimator in contenders(channels).items()
            if name != "pretrained" or k <= 10
        }
        us = {name: 1e6 * seconds / batch for name, seconds in race(runs, 3).items()}
        compiling = ", ".join(f"{run.compile_seconds:.1f}" for run in runs.values())
        row(n, k, *(us.get(name, "") for name in contenders()), compiling)


def main(only=""):
    for part in simulated, figure, held_out, mountain_top, in_the_receiver, cost:
        if re.search(only, part.__name__):
            with jax.enable_x64(part not in (in_the_receiver, cost)):
                part()


if __name__ == "__main__":  # python -m benchmarks.structure mountain
    main(*sys.argv[1:])
