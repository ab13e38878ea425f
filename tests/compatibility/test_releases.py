"""The two promises: what was written for a release still runs, and what it stored still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxcov import files, simulation
from jaxcov.simulation.scenario import with_eigenvector_roots
from tests import examples
from tests.compatibility import record

RELEASE, NEWER = (Path(__file__).with_name(name) for name in ("05708a5", "0.2.0"))
NAMES, FLAGS, MANUAL, ANSWERS = (
    json.loads((RELEASE / f"{name}.json").read_text())
    for name in ("names", "flags", "manual", "answers")
)


def test_every_name_takes_the_same_calls():
    today = record.names()
    assert len(NAMES) > 100 and set(NAMES) <= set(today)
    for name, before in NAMES.items():
        old, new = ({p.split()[0]: p.split()[1:] for p in each} for each in (before, today[name]))
        places = ([k for k, v in each.items() if "POSITIONAL" in v[0]] for each in (old, new))
        assert next(places) == next(places)[: sum("POSITIONAL" in v[0] for v in old.values())], name
        if any(v[0] == "VAR_KEYWORD" for v in new.values()):
            continue
        assert set(old) <= set(new), name
        assert all(
            "optional" in v for k, v in new.items() if "optional" in old.get(k, ["optional"])
        ), name


def test_every_flag_is_kept_and_none_becomes_required():
    today = record.flags()
    for command, flags in FLAGS.items():
        for flag, choices in flags.items():
            now = set(today[command][flag]) - {"required"}
            assert not now or set(choices) - {"required"} <= now, (command, flag)
        for flag, choices in today[command].items():
            assert "required" not in choices or "required" in flags.get(flag, ()), (command, flag)


@pytest.mark.slow
@pytest.mark.parametrize("page", MANUAL)
def test_the_examples_of_its_manual_run(page, tmp_path, monkeypatch, rng, single_precision):
    monkeypatch.chdir(tmp_path)
    examples.run(MANUAL[page], rng)


@pytest.mark.parametrize("name", ANSWERS["estimators"])
def test_its_estimators_open_whole(name, tmp_path):
    estimator = files.load_estimator(RELEASE / f"{name}.json")
    np.testing.assert_allclose(
        estimator(record.SNAPSHOTS).eigenvalues, ANSWERS["estimators"][name], 1e-6
    )
    files.save_estimator(tmp_path / "again.json", estimator)
    both = (
        json.loads(path.read_text()) for path in (tmp_path / "again.json", RELEASE / f"{name}.json")
    )
    assert next(both) == next(both)


def test_its_checkpoint_resumes_to_its_answer(tmp_path):
    path = Path(shutil.copy(RELEASE / "checkpoint.json", tmp_path))
    assert json.loads(path.read_text())["content"]["done"] == 200
    for _ in range(2):  # the second finds it finished
        np.testing.assert_allclose(
            record.sweep(files.Checkpoint(path)).sinr, ANSWERS["sweep"], 1e-5
        )


def test_its_draws_at_tied_eigenvalues_are_lapacks_own():
    d, u = np.linalg.eigh(jammer := simulation.jammers(16, 20.0, 30.0, 0.0))
    old = with_eigenvector_roots(simulation.Scenario(jammer, 1.0))
    np.testing.assert_array_equal(old.root, np.sqrt(np.maximum(d, 0) + 1)[:, None] * u.T)


def test_detect_keeps_its_columns_and_keys(tmp_path):
    columns, shapes = record.detect(tmp_path)
    assert columns[: len(ANSWERS["columns"])] == ANSWERS["columns"]
    assert {key: shapes[key] for key in ANSWERS["maps"]} == ANSWERS["maps"]


def test_a_checkpoint_with_hermitian_roots_resumes_to_its_answer(tmp_path):
    store = files.Checkpoint(shutil.copy(NEWER / "checkpoint.json", tmp_path))
    wanted = json.loads((NEWER / "answers.json").read_text())["sweep"]
    np.testing.assert_allclose(record.sweep(store).sinr, wanted, 1e-5)


def test_a_trained_receiver_gives_its_levels(single_precision):
    receiver = files.load_receiver(NEWER / "receiver.json")
    level_db = receiver(record.sea()[0]).level_db[:, 5]
    assert receiver.network is not None and receiver.estimator.prior is not None
    np.testing.assert_allclose(
        level_db, json.loads((NEWER / "answers.json").read_text())["receiver"], atol=0.02
    )
