"""Records what a release offers and writes, for later versions to be tested against.

At a release: `python tests/compatibility/record.py CHECKOUT FOLDER`, with CHECKOUT's jaxcov first
on the path and its kernel built. A folder is never written again.
"""

import argparse
import contextlib
import hashlib
import importlib
import inspect
import json
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxcov
from jaxcov import cli, files, learning, pipeline, simulation

MODULES = "", ".files", ".learning", ".pipeline", ".plots", ".results", ".simulation"
INDEX = np.arange(4)
SNAPSHOTS = 3 * np.exp(1j * np.outer(np.arange(1, 4) ** 2, INDEX + 0.5)) * (1 + INDEX)
ROOT = np.tri(4) * (0.8 + 0.3j) ** np.subtract.outer(INDEX, INDEX) * (3 + 2 * INDEX)
SCENE = simulation.Scenario(ROOT @ ROOT.conj().T, 1.0)  # no ties, so that any LAPACK will do


def signature(function):
    """Each parameter's name, its kind, and whether it has a default."""
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{p.name} {p.kind.name}" + " optional" * (p.default is not p.empty) for p in parameters
    ]


def names():
    found = {}
    for module in (importlib.import_module("jaxcov" + name) for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            made_by_users = name not in ("Covariance", "Estimator")
            found[path] = signature(value) if callable(value) and made_by_users else []
            if inspect.isclass(value):
                fields = getattr(value, "__dataclass_fields__", ())
                for member in {*dir(value), *fields}:
                    own = None if member in fields else getattr(value, member)
                    if member[0] != "_" or (member == "__call__" and inspect.isfunction(own)):
                        is_method = inspect.isfunction(own) or inspect.ismethod(own)
                        found[f"{path}.{member}"] = signature(own) if is_method else []
    return found


def flags():
    """For each command, its flags with their choices."""
    with (
        mock.patch.object(cli.Parser, "parse_args", autospec=True, side_effect=EOFError) as parse,
        contextlib.suppress(EOFError),
    ):
        cli.main([])
    actions = parse.call_args[0][0]._actions
    (commands,) = (a.choices for a in actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: sorted(map(str, action.choices or ())) + ["required"] * action.required
            for action in command._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, command in commands.items()
    }


def sweep(checkpoint):
    estimators = {"FNE": jaxcov.FNE(1.0, 50.0), "SCM": jaxcov.SCM()}
    options = {"snapshots": [6], "trials": 400, "chunk": 100, "devices": jax.devices()[:1]}
    steering = np.exp(1j * np.outer([0.4, 2], INDEX))
    return simulation.sweep(SCENE, estimators, steering, checkpoint=checkpoint, **options)


def study(checkpoint):
    def trial(key):
        return {"square": jax.random.normal(key, (2,), np.float32) ** 2}

    options = {"trials": 400, "chunk": 100, "devices": jax.devices()[:1]}
    return simulation.monte_carlo(trial, checkpoint=checkpoint, **options)["square"]


class Halting(files.Checkpoint):
    def save(self, settings, done, tally):
        super().save(settings, done, tally)
        if done == 200:
            raise KeyboardInterrupt


def detect(folder):
    """The header of detections.csv, and the shape of each array in maps.npz."""
    p, c, s = np.ix_(*map(np.arange, (8, 4, 64)))
    noise = np.random.default_rng(0).standard_normal((2, 8, 4, 64, 2)).view(complex)[..., 0]
    np.save(folder / "x.npy", noise + np.exp(2j * np.pi * (p / 4 + c / 8 + s / 4)))
    radar = "--sample-rate 2e6 --slope 3e13 --prf 8e3 --carrier 77e9 --pfa 1e-2"
    words = f"--axes frame,pulse,channel,sample {radar}".split()
    assert cli.main(["detect", str(folder / "x.npy"), *words, "--out", str(folder)]) == 0
    with np.load(folder / "maps.npz") as maps:
        shapes = {key: list(value.shape) for key, value in maps.items()}
    return (folder / "detections.csv").read_text().splitlines()[0].split(","), shapes


def sea():
    """Frames of spiky clutter, from formulas, as NumPy does not promise its random numbers."""
    f, p, _, r = np.ix_(*map(np.arange, (24, 8, 1, 48)))
    noise = np.exp(1j * (1.0 + 997 * f + 61 * p + r) ** 1.5) * np.sin(
        (3 * f + 7 * p + 11.0 * r) ** 1.3
    )
    return noise + 9 * np.sin((5.0 * f + r) ** 1.4) ** 5 * np.exp(
        1j * (0.7 * p + 0.1 * p * np.sin(r * f))
    )


def noise(label, shape):
    """Unit complex Gaussian noise from a hash, which is the same under every NumPy."""
    words = hashlib.shake_256(label.encode()).digest(8 * int(np.prod(shape)))
    size, phase = (np.frombuffer(words, "<u4").reshape(2, *shape) + 0.5) / 2**32
    return np.sqrt(-np.log(size)) * np.exp(2j * np.pi * phase)


def road(label, count=12):
    """FMCW frames of three movers and a wall, with an offset on the ADC, under a jammer."""
    shape = count, 8, 4, 64
    _, p, c, s = np.ix_(*map(np.arange, shape))
    frames = noise(label, shape) + 20 - 5j
    frames = frames + 10 * noise(f"{label} jammer", (count, 8, 1, 64)) * np.exp(-2.2j * c)
    for cell, doppler, sine, size in (9.3, 2.2, 0.3, 30), (25, -3, 0, 1), (44.6, 1, 0.5, 2):
        frames += size * np.exp(2j * np.pi * (doppler * p / 8 + sine * c / 2 + cell * s / 64))
    return frames + 8 * np.exp(2j * np.pi * 55.2 * s / 64)


def receivers():
    """For each stored receiver: its settings, and the frames that it is fitted to and run on."""
    radar = pipeline.Radar(sample_rate=2e6, slope=3e13, prf=8e3, carrier=77e9)
    fmcw = road("fitted"), road("later")
    plain = {"train": 8, "detector": jaxcov.kelly, "cfar": "ca", "remove_static": True}
    cubes = [np.fft.fftshift(np.fft.fft2(each, axes=(1, 3), norm="ortho"), 1) for each in fmcw]
    cube = {"radar": pipeline.Radar(range_doppler=True), "window": "none", "range_limits": (4, 50)}
    return {
        "cube": (cube, *cubes),
        "autoregressive": ({"estimator": jaxcov.Autoregressive(channels=4)}, *fmcw),
        "channels": ({"radar": radar}, *fmcw),
        "stap": ({"adapt": "both"}, *fmcw),
        "plain": (plain, *fmcw),
        "real": ({}, *(frames.real[:, :, :1] for frames in fmcw)),
        "sea": ({"radar": pipeline.Radar(compressed=True), "adapt": "pulses"}, sea(), sea()[::-1]),
    }


def behaviour(receiver, frames):
    """The first frame's levels and rows, and the share of all cells that pass the threshold."""
    maps = jax.device_get(receiver(frames))
    rows = [row for row in receiver.rows(maps) if row["frame"] == 0]
    return {
        "level_db": maps.level_db[0].astype(float).round(3).tolist(),
        "cells": [[row["range_bin"], row["doppler_bin"]] for row in rows],
        "rate": float((maps.level_db > maps.threshold_db).mean()),
    }


def estimators():
    def loss(model, key):
        return learning.sinr_loss_db(model(SCENE.draw(key, 16, 3)), SNAPSHOTS, SCENE)

    start = learning.LearnedFNE.initial(jax.random.key(0), 3)
    return {
        "trained": learning.train(start, loss, steps=20, progress=False)[0],
        "projection": jaxcov.Projection(np.array([1, 2.5]), 30.0, jaxcov.KyFan(2), 2),
        "unconstrained": learning.Unconstrained.of(jaxcov.CML(2.0, 40.0), "kappa"),
        "tyler": jaxcov.RegularizedTyler(0.2, tol=1e-9),
        "autoregressive": jaxcov.Autoregressive(channels=2),
    }


def manual(checkout):
    """The examples of each page that has any."""
    pages = [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]
    blocks = {p.stem: re.findall(r"```(python|sh)\n(.*?)```", p.read_text(), re.S) for p in pages}
    return {page: found for page, found in blocks.items() if found}


def main(checkout, folder):
    jax.config.update("jax_enable_x64", True)
    with contextlib.suppress(KeyboardInterrupt):
        sweep(Halting(folder / "checkpoint.json", 0))
    with contextlib.suppress(KeyboardInterrupt):
        study(Halting(folder / "study.json", 0))
    answers = {"sweep": np.array(sweep(None).sinr).tolist(), "estimators": {}}
    answers["study"] = np.array(study(None)).tolist()
    for name, estimator in estimators().items():
        files.save_estimator(folder / f"{name}.json", estimator)
        answers["estimators"][name] = estimator(SNAPSHOTS).eigenvalues.tolist()
    with tempfile.TemporaryDirectory() as scratch:
        answers["columns"], answers["maps"] = detect(Path(scratch))
    settings = pipeline.Pipeline(radar=pipeline.Radar(compressed=True), adapt="pulses", pfa=1e-2)
    with mock.patch("jaxcov.learning.receivers.MARGIN_DB", -np.inf):
        receiver = learning.train_receiver(sea(), settings, steps=20).receiver
    files.save_receiver(folder / "receiver-trained.json", receiver)
    answers["trained receiver"] = behaviour(receiver, sea())
    for name, (options, fitted, later) in receivers().items():
        receiver = pipeline.Pipeline(pfa=1e-3, **options).fit(fitted)
        files.save_receiver(folder / f"receiver-{name}.json", receiver)
        answers[f"{name} receiver"] = behaviour(receiver, later)
    record = {
        "names": names(),
        "flags": flags(),
        "manual": manual(checkout),
        "answers": answers,
    }
    for name, content in record.items():
        lines = (f"{json.dumps(key)}: {json.dumps(content[key])}" for key in sorted(content))
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
