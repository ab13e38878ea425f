"""The command line, as a user meets it."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxcov.cli import main, selfcheck
from jaxcov.simulation import paper
from tests import reference as ref
from tests import scenes
from tests.commands import jaxcov, table, words
from tests.scenes import frame_with_target


def test_importing_changes_nothing_and_loads_no_heavy_library():
    program = (
        "import sys, jax; before = dict(jax.config.values), set(sys.modules); import jaxcov\n"
        "assert all(jax.config.values[k] == v for k, v in before[0].items())\n"
        "new = {name.split('.')[0] for name in set(sys.modules) - before[1]}\n"
        "assert not new & {'matplotlib', 'h5py', 'scipy', 'tqdm', 'optax'}, new"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_info(capsys):
    assert jaxcov("info") == 0 and "\nbackend: " in capsys.readouterr().out


@pytest.mark.slow
def test_demo_finds_what_the_conventional_map_misses(tmp_path, capsys):
    assert jaxcov("demo --out", tmp_path) == 0
    verdicts = [line.split()[-2:] for line in capsys.readouterr().out.splitlines()]
    assert verdicts.count(["missed", "found"]) == 4 and verdicts.count(["found", "found"]) == 1
    assert sorted(p.name for p in tmp_path.iterdir()) == ["detections.csv", "maps.npz", "maps.png"]


def test_project_any_axis_order(tmp_path, rng):
    x = 3 * ref.normal(rng, (2, 5, 3))
    np.save(tmp_path / "x.npy", x.T)
    flags = "--snapshots --axes channel,snapshot,batch --sigma2-db 10 --kappa 1.5 --out"
    assert jaxcov("project", tmp_path / "x.npy", flags, tmp_path / "new" / "m.npy") == 0
    assert (
        ref.error(np.load(tmp_path / "new/m.npy"), ref.frobenius(ref.covariance(x), 10, 1.5))
        < 1e-12
    )


def test_detect_streams_frames(tmp_path, rng, capsys):
    frames = np.stack([np.zeros((8, 4, 64))] + [frame_with_target(rng, cell) for cell in (20, 31)])
    np.save(path := tmp_path / "$a_b^$ é.npy", frames)
    flags = "--axes frame,pulse,channel,sample --pfa 1e-2 --prf 800 --out"
    assert jaxcov("detect", path, flags, tmp_path) == 0 and "3/3" in capsys.readouterr().err
    strong = [row for row in table(tmp_path / "detections.csv") if float(row["level_db"]) > 15]
    assert [(row["frame"], row["range_bin"]) for row in strong] == [("1", "20"), ("2", "31")]
    assert [float(row["doppler_hz"]) for row in strong] == pytest.approx([-300, -300], abs=10)
    released = ["frame", "range_bin", "doppler_bin", "angle_deg", "level_db", "doppler_hz"]
    assert list(strong[0]) == [*released, "power_db"]
    with np.load(tmp_path / "maps.npz") as maps:
        assert maps["adaptive_db"].shape == (3, 8, 64) and maps["doppler_bin"][1] == -3
        assert maps["adaptive_db"][2, 1, 31] == pytest.approx(
            float(strong[1]["level_db"]), abs=1e-3
        )


def test_detect_with_a_geometry_and_a_saved_receiver(tmp_path, rng, capsys):
    places, errors = [[0, 0, 0], [0.5, 0, 0], [0, 0, 0.5], [0.5, 0, 0.5]], [1, 1j, -1, 2]
    options = {"positions": places, "elevation": 20, "transmitters": 2}
    frame = scenes.frame(rng, [(20, 3, -30, 10), (41, 0, 0, 20)], (8, 4, 64), **options)
    np.save(cube := tmp_path / "cube.npy", frame / np.array(errors)[:, None])
    (tmp_path / "p.csv").write_text("x;z\n0;0\n0,5;0\n0;0,5\n0,5;0,5\n")
    np.savetxt(tmp_path / "g.txt", errors)
    command, saved = ("detect", cube, "--axes pulse,channel,sample --out"), tmp_path / "r.json"
    radar = "--positions", tmp_path / "p.csv", "--calibration", tmp_path / "g.txt"
    flags = "--transmitters 2 --remove-static --save-receiver"
    assert jaxcov(*command, tmp_path / "a", *radar, flags, saved) == 0
    (row,) = rows = table(tmp_path / "a/detections.csv")
    assert [float(row[k]) for k in ("angle_deg", "elevation_deg")] == pytest.approx(
        [-30, 20], abs=1
    )
    assert "training: AutoFNE" in capsys.readouterr().out
    assert jaxcov(*command, tmp_path / "b", "--transmitters 2 --receiver", saved) == 0
    assert table(tmp_path / "b/detections.csv") == rows
    for flag in "--pfa 0.1", "--train 9", "--sigma2 1", "--transmitters 1", "--adapt both":
        assert jaxcov(*command, tmp_path / "c", flag, "--receiver", saved) == 1
        assert f"{flag.split()[0]} differs" in capsys.readouterr().err
    assert jaxcov(*command, tmp_path / "c", "--save-receiver", cube) == 1
    assert not (tmp_path / "c").exists() and np.load(cube).shape == (8, 4, 64)


@pytest.mark.parametrize("cache", ["", "off"])
def test_the_command_keeps_compiled_programs_and_loads_only_what_it_uses(tmp_path, cache):
    np.save(tmp_path / "s.npy", np.eye(2))
    program = (
        "import sys; from jaxcov.cli import main; assert main() == 0\n"
        "assert not {'matplotlib', 'optax', 'h5py'} & set(sys.modules)\n"
        "assert not {'scipy.signal', 'scipy.stats', 'scipy.optimize'} & set(sys.modules)"
    )
    command = words("project s.npy --sigma2 1 --kappa 9 --out m.npy")
    variables = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    variables |= {"XDG_CACHE_HOME": str(tmp_path), "JAXCOV_CACHE": cache}
    subprocess.run(
        [sys.executable, "-c", program, *command], check=True, cwd=tmp_path, env=variables
    )
    assert any(tmp_path.glob("jaxcov/*")) == (cache != "off")


def spoiled(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


EYES, CUBE = np.stack([np.eye(3)] * 4), np.ones((2, 8, 4, 64), "c8")
PROJECT, DETECT = "project --sigma2 1 --kappa 9", "detect --axes frame,pulse,channel,sample"


@pytest.mark.parametrize(
    ("command", "array", "message"),
    [
        (PROJECT, spoiled(EYES, (2, 0, 1), 0.5), "matrix [2] is not Hermitian"),
        (PROJECT, spoiled(EYES, (3, 0, 0), np.inf), "matrix [3] is not finite"),
        (PROJECT, np.ones((4, 5, 3)), "not square"),
        (PROJECT, np.ones(3), "must be square"),
        (PROJECT, None, "No such file"),
        ("project --sigma2 -1 --kappa 9", EYES, "sigma2 must be"),
        (DETECT, CUBE[0], "--axes names 4 axes"),
        (DETECT, CUBE[..., :2], "too few range cells"),
        (
            DETECT + " --pfa 1e-2",
            spoiled(CUBE, (1, 2, 3, 4), np.nan),
            "frame 1, (pulse, channel, sample) = (2, 3, 4)",
        ),
        (DETECT + " --estimator FNE --kappa 9", CUBE, "FNE needs --sigma2"),
        (DETECT + " --kappa 9", CUBE, "--kappa is not used by AutoFNE"),
        (DETECT + " --shape -1,7,4,64", CUBE, "truncated"),
        (DETECT + " --chirp-duration 1e-4", CUBE, "needs raw samples, the slope"),
        ("detect --axes frame,pulse,chanel,sample", CUBE, "unknown name 'chanel'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_line_errors_and_no_output(tmp_path, capsys, command, array, message):
    if array is not None:
        np.save(tmp_path / "in.npy", array)
    assert jaxcov(command, tmp_path / "in.npy", "--out", tmp_path / "out") == 1
    lines = [line for line in capsys.readouterr().err.splitlines() if line and "frames" not in line]
    assert len(lines) == 1 and lines[0].startswith("jaxcov: error: ") and message in lines[0]
    assert {p.name for p in tmp_path.iterdir()} <= {"in.npy"}


@pytest.mark.parametrize("cases", [slice(None), slice(4, 6)])
@pytest.mark.slow
def test_reproduce_matches_the_paper(tmp_path, monkeypatch, cases):
    chosen = paper.cases()[cases]
    monkeypatch.setattr(paper, "cases", lambda: chosen)
    assert jaxcov("reproduce --estimators FNE,CML,FML --out", tmp_path) == 0
    rows = [row for row in table(tmp_path / "gains.csv") if row["paper_db"]]
    assert len(rows) == {6: 24, 2: 6}[len(chosen)] and (tmp_path / "doppler.png").exists()
    assert max(abs(float(row["paper_db"]) - float(row["measured_db"])) for row in rows) < 0.15


@pytest.mark.slow
def test_the_self_check_passes_and_catches_a_wrong_answer(capsys, monkeypatch):
    assert main(["info", "--check"]) == 0
    assert capsys.readouterr().out.count("| right |") == 12
    monkeypatch.setattr("jaxcov._core.projection.project", lambda s, **bounds: s)
    monkeypatch.setattr(selfcheck, "run", lambda run=selfcheck.run: [next(run())])
    jax.clear_caches()
    assert main(["info", "--check"]) == 1 and "| WRONG |" in capsys.readouterr().out
    jax.clear_caches()
