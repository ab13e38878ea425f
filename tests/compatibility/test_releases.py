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

HERE = Path(__file__).parent
RELEASES = "05708a5", "aecfb7d", "0.3.0", "0.4.0"  # the first two are 0.1.0 and 0.2.0
# In this Doppler row three of four dimensions are strong, and 0.3.0's floor lay over the noise.
FLOORED_OVER_TARGETS = 5
each_release = pytest.mark.parametrize("release", RELEASES)


def recorded(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


def stored_estimators():
    return [(each, name) for each in RELEASES for name in recorded(each, "answers")["estimators"]]


def stored_receivers():
    for path in sorted(HERE.glob("*/receiver-*.json")):
        name = path.stem.removeprefix("receiver-")
        marks = () if name in ("trained", "channels") else pytest.mark.slow
        yield pytest.param(path.parent.name, name, marks=marks)


def examples_of_manuals():
    """Each block once: a page is left out if today's manual or a later release runs all of its."""
    seen = {block for blocks in record.manual(HERE.parent.parent).values() for block in blocks}
    for release in reversed(RELEASES):
        for page, blocks in recorded(release, "manual").items():
            if not seen.issuperset(map(tuple, blocks)):
                seen.update(map(tuple, blocks))
                yield release, page


@each_release
def test_every_name_takes_the_same_calls(release):
    today, names = record.names(), recorded(release, "names")
    assert len(names) > 100 and not set(names) - set(today)
    for name, before in names.items():
        old, new = ({p.split()[0]: p.split()[1:] for p in each} for each in (before, today[name]))
        places = ([k for k, v in each.items() if "POSITIONAL" in v[0]] for each in (old, new))
        assert next(places) == next(places)[: sum("POSITIONAL" in v[0] for v in old.values())], name
        if any(v[0] == "VAR_KEYWORD" for v in new.values()):
            continue
        assert set(old) <= set(new), name
        assert all(
            "optional" in v for k, v in new.items() if "optional" in old.get(k, ["optional"])
        ), name


@each_release
def test_every_flag_is_kept_and_none_becomes_required(release):
    today = record.flags()
    for command, flags in recorded(release, "flags").items():
        for flag, choices in flags.items():
            now = set(today[command][flag]) - {"required"}
            assert not now or set(choices) - {"required"} <= now, (command, flag)
        for flag, choices in today[command].items():
            assert "required" not in choices or "required" in flags.get(flag, ()), (command, flag)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "page"), list(examples_of_manuals()))
def test_the_examples_of_its_manual_run(
    release, page, tmp_path, monkeypatch, rng, single_precision
):
    monkeypatch.chdir(tmp_path)
    examples.run(recorded(release, "manual")[page], rng)


@pytest.mark.parametrize(("release", "name"), stored_estimators())
def test_its_estimators_open_whole(release, name, tmp_path):
    estimator = files.load_estimator(HERE / release / f"{name}.json")
    wanted = recorded(release, "answers")["estimators"][name]
    tolerance = 0.06 if name == "autoregressive" else 1e-6  # its floor is chosen from the data
    np.testing.assert_allclose(estimator(record.SNAPSHOTS).eigenvalues, wanted, tolerance)
    files.save_estimator(tmp_path / "again.json", estimator)
    assert json.loads((tmp_path / "again.json").read_text()) == recorded(release, name)


@each_release
def test_its_checkpoint_resumes_to_its_answer(release, tmp_path):
    path = Path(shutil.copy(HERE / release / "checkpoint.json", tmp_path))
    assert json.loads(path.read_text())["content"]["done"] == 200
    wanted = recorded(release, "answers")["sweep"]
    for _ in range(2):  # the second finds it finished
        np.testing.assert_allclose(record.sweep(files.Checkpoint(path)).sinr, wanted, 1e-5)


@pytest.mark.parametrize("release", RELEASES[2:])
def test_its_study_resumes_to_its_answer(release, tmp_path):
    path = Path(shutil.copy(HERE / release / "study.json", tmp_path))
    assert json.loads(path.read_text())["content"]["done"] == 200
    wanted = recorded(release, "answers")["study"]
    np.testing.assert_allclose(record.study(files.Checkpoint(path)), wanted, 1e-5)


def test_the_first_releases_draws_at_tied_eigenvalues_are_lapacks_own():
    d, u = np.linalg.eigh(jammer := simulation.jammers(16, 20.0, 30.0, 0.0))
    old = with_eigenvector_roots(simulation.Scenario(jammer, 1.0))
    np.testing.assert_array_equal(old.root, np.sqrt(np.maximum(d, 0) + 1)[:, None] * u.T)


def test_detect_keeps_its_columns_and_keys(tmp_path):
    columns, shapes = record.detect(tmp_path)
    for answers in (recorded(release, "answers") for release in RELEASES):
        assert columns[: len(answers["columns"])] == answers["columns"]
        assert {key: shapes[key] for key in answers["maps"]} == answers["maps"]


@pytest.mark.parametrize(("release", "name"), list(stored_receivers()))
def test_a_stored_receiver_keeps_its_levels_rows_and_rate(release, name, tmp_path):
    frames = record.sea() if name == "trained" else record.receivers()[name][2]
    wanted = recorded(release, "answers")[f"{name} receiver"]
    receiver = files.load_receiver(HERE / release / f"receiver-{name}.json")
    assert (receiver.network is not None) == (name == "trained")
    files.save_receiver(tmp_path / "again.json", receiver)
    for each in receiver, files.load_receiver(tmp_path / "again.json"):
        got = record.behaviour(each, frames)
        is_kept = abs(np.array(got["level_db"]) - wanted["level_db"]) < 0.5
        if (release, name) == ("0.3.0", "channels"):
            is_kept = np.delete(is_kept, FLOORED_OVER_TARGETS, 0)
        assert is_kept.mean() >= 0.95
        assert got["cells"] == wanted["cells"]
        assert got["rate"] == pytest.approx(wanted["rate"], rel=0.02)
