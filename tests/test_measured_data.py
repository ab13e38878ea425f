"""Known answers on other people's recordings (docs/sensitivity.md)."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import jaxcov as jc
from benchmarks import sensitivity
from benchmarks.own_threshold import judge
from benchmarks.recordings import measured, rooms_and_roads
from jaxcov import AutoFNE, capon
from jaxcov.files import Recording, read_array
from jaxcov.pipeline import Pipeline, Radar
from tests import reference as ref
from tests.captures import pairs
from tests.commands import jaxcov, table
from tests.files.test_files import ways
from tests.pipeline.test_cubes import assert_same_rows, cube_of
from tests.pipeline.test_fit import fit, gain_db, realised
from tests.reference import nearest_outside_guard

MOUNTAIN_TOP = "mountaintop/t38pre01v1_cpi_6.mat"


@ref.needs_kernel
@pytest.mark.slow
def test_project_lofar_and_sliding_windows_from_the_command_line(data, tmp_path):
    lofar = np.fromfile(data / "lofar/20170621_072634_sb350_xst.dat", "<c16").reshape(96, 96)
    cube = np.fft.fft2(np.load(data / "openradar/two_movers.npy"), axes=(0, 2)).swapaxes(1, 2)
    windows = cube[:, [nearest_outside_guard(r, 128, 8, 2) for r in range(128)]].astype("c8")
    s = ref.covariance(windows)
    for stored, wanted, flags, tolerance in [
        (lofar, lofar, "", 1e-11),
        (s.astype("c8"), s, "", 2e-5),
        (windows, s, "--snapshots", 2e-5),
    ]:
        np.save(tmp_path / "in.npy", stored)
        sigma2 = np.median(np.linalg.eigvalsh(wanted)) / 2
        flags += f" --sigma2 {sigma2} --kappa 5 --backend simd --out"
        assert jaxcov("project", tmp_path / "in.npy", flags, tmp_path / "out.npy") == 0
        m = np.load(tmp_path / "out.npy")
        assert m.dtype == stored.dtype
        assert ref.error(m, ref.frobenius(wanted, sigma2, 5), (-2, -1)) < tolerance


def near(rows, cells, dopplers):
    return [r for r in rows if int(r["range_bin"]) in cells and int(r["doppler_bin"]) in dopplers]


@pytest.mark.slow
def test_two_movers_however_saved(data, tmp_path):
    path = data / "openradar/two_movers.npy"
    assert (
        jaxcov("detect", path, "--axes pulse,channel,sample --transmitters 2 --out", tmp_path) == 0
    )
    rows = table(tmp_path / "detections.csv")
    assert near(rows[:5], [60], [7]) and near(rows[:5], [60, 61], range(-11, -5))
    assert near(rows, [1], [0]) and near(rows, [107], [0])
    cube = np.load(path)
    np.save(tmp_path / "iq.npy", pairs(cube.T))
    assert (
        jaxcov(
            "detect",
            tmp_path / "iq.npy",
            "--axes sample,channel,pulse,iq --transmitters 2 --out",
            tmp_path,
        )
        == 0
    )
    assert table(tmp_path / "detections.csv") == rows
    for name, (write, axes, options) in ways(cube[None]).items():
        if name != "four.bin":  # four lanes hold four receivers
            write(tmp_path / name)
            np.testing.assert_array_equal(Recording(tmp_path / name, axes, **options)[0], cube)


def test_wrapped_samples(data, tmp_path, capsys):
    command = (
        "detect",
        data / "openradar/simple_frame_1.npy",
        "--axes pulse,sample --pfa 1e-3 --out",
        tmp_path,
    )
    assert jaxcov(*command) == 1 and "--signed" in capsys.readouterr().err
    assert jaxcov(*command, "--signed") == 0
    assert near(table(tmp_path / "detections.csv")[:2], [41], [-8])


@pytest.mark.parametrize("dtype", ["c8", pytest.param("c16", marks=pytest.mark.slow)])
def test_mountain_top_margins(data, dtype):
    frame = Recording(data / MOUNTAIN_TOP, "pulse,sample,channel", shape=(16, 403, 14))[0]
    gates = Radar(chirp_duration=100e-6, slope=5e9, sample_rate=1e6).compress(frame, "none")
    s = jc.space_time_steering(jc.doppler_steering(16, 0.25), jc.doppler_steering(14, 0.125))
    for estimator, least in (jc.FNE(10**4.8, 1e6), 15), (jc.AutoFNE(), 14.5):
        t = np.asarray(
            jc.scan(gates.reshape(224, 304).T.astype(dtype), s, estimator, train=20, guard=3)
        )
        assert 10 * np.log10(t[145:148].max() / np.delete(t, range(142, 151)).max()) >= least


@pytest.mark.slow
def test_mountain_tops_discrete_reflectors_do_not_flood_stap(data, single_precision):
    case = measured()["Mountain Top, STAP"]
    receiver = Pipeline(radar=case.radar, adapt="both", pfa=3e-3).fit(case.frames)
    passed = sensitivity.free_cells(case, receiver(case.frames).level_db) > receiver.threshold_db
    assert passed.mean() < 4.5 * receiver.pfa


def test_dca1000_capture(data):
    z = read_array(data / "dca1000/test_one_frame_payload.bin", lanes=2, q_first=True)
    assert z.shape == (4096,) and z[[415, 3293, 4065]].tolist() == [
        -88 + 193j,
        -90 - 615j,
        223 + 120j,
    ]


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_matlab_versions(data, version):
    z = read_array(data / f"matlab/matjl_{version}_complex.mat")
    assert z.tolist() == [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]


def test_mountain_top_by_the_documented_command(data, tmp_path):
    text = (Path(__file__).parents[1] / "docs/sensitivity.md").read_text().replace("\\\n", "")
    flags = re.search(r"jaxcov detect t38\S+ (.*) --out", text)[1]
    assert jaxcov("detect", data / MOUNTAIN_TOP, flags, "--out", tmp_path) == 0
    target, *others = table(tmp_path / "detections.csv")
    assert near([target], [145, 146, 147], [4]) and len(others) <= 10
    assert all(float(row["level_db"]) < float(target["level_db"]) - 3 for row in others)
    assert float(target["angle_deg"]) == pytest.approx(14.5, abs=3)


@pytest.mark.parametrize("name", ["IPIX 30", pytest.param("IPIX 17", marks=pytest.mark.slow)])
def test_ipix_rates_hold_on_the_other_half_of_the_cells(data, single_precision, name):
    case = measured()[name]
    for fitted, later in itertools.permutations(np.split(case.frames, 2, -1)):
        for pfa in 3e-3, 1e-3:
            assert 0.5 < realised(fit(case, fitted, pfa=pfa), later) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least"), [("IPIX 30", 8), ("IPIX 17", 4), ("Mountain Top, channels", -0.3)]
)
def test_sensitivity(data, single_precision, name, least):
    case = measured()[name]
    assert gain_db(case, fit(case, pfa=3e-3), is_monotonic=not case.radar.chirp_duration) > least


@pytest.mark.slow
def test_self_nulling_under_an_unweighted_chirp_is_rare_and_ends_once_confirmed(
    data, single_precision
):
    """The limit that docs/receiver.md names. Powers are over the recording's mean."""
    case = measured()["Mountain Top, channels"]
    receiver = fit(case, pfa=3e-3)
    threshold, at = sensitivity.level_of_targets(case, receiver, sensitivity.adaptive_db, 100)
    found = np.array([at(db) > threshold for db in range(-30, 31, 5)])
    lost_again = np.logical_or.accumulate(found) & ~found
    assert lost_again.sum(1).max() <= 5 and found[-3:].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["road", "two_movers", "walker", "still"])
def test_rooms_and_roads_beside_the_plain_chain(data, single_precision, name):
    case = rooms_and_roads()[name]
    receiver = fit(case)
    verdict = judge(case, receiver)
    assert (receiver.design.adapt, receiver.clutter) == ("channels", "gaussian")
    assert verdict.ahead_db >= -0.5 and verdict.unexplained <= 2
    if name == "still":  # nothing moves there, so there are no strong moving peaks to find
        assert np.isnan(verdict.strong_found)
    else:
        assert verdict.strong_found >= 0.9


@pytest.mark.slow
def test_the_road_and_the_walker_through_the_command(data, tmp_path):
    flags = "--axes sample,pulse,channel,tx --sample-rate 4e6 --slope 21e12 --out"
    assert jaxcov("detect", data / "road/000012.mat", flags, tmp_path) == 0
    rows = table(tmp_path / "detections.csv")
    movers = [row for row in rows if abs(int(row["doppler_bin"])) > 1]
    for metres, degrees in (3.6, 23), (3.3, -31), (18, -14):
        at_range = [row for row in movers if abs(float(row["range_m"]) - metres) < 0.5]
        assert any(abs(float(row["angle_deg"]) - degrees) < 4 for row in at_range)
    flags = "--axes frame,channel,pulse,sample --out"
    assert jaxcov("detect", data / "infineon/walker/radar.npy", flags, tmp_path) == 0
    movers = near(table(tmp_path / "detections.csv"), range(4, 46), {*range(-32, 32)} - {-1, 0, 1})
    assert len({row["frame"] for row in movers}) >= 192
    limited = "--axes frame,channel,pulse,sample --range-limits 10,20 --out"
    assert jaxcov("detect", data / "infineon/walker/radar.npy", limited, tmp_path) == 0
    kept = near(table(tmp_path / "detections.csv"), range(10, 21), {*range(-32, 32)} - {-1, 0, 1})
    assert kept == near(movers, range(10, 21), range(-32, 32)) != []


@pytest.mark.slow
@pytest.mark.parametrize("order", ["centred", "fft"])
def test_the_road_as_a_cube_gives_its_raw_frames_rows(data, tmp_path, capsys, order):
    raw = data / "road/000012.mat"
    assert jaxcov("detect", raw, "--axes sample,pulse,channel,tx --out", tmp_path / "raw") == 0
    cube = cube_of(rooms_and_roads()["road"].frames, order)[0]
    np.save(path := tmp_path / "cube.npy", cube)
    assert jaxcov("inspect", path) == 0
    said = capsys.readouterr().out
    assert f"--doppler-order {order}" in said
    # In an FFT's order both axes start with a line of strong echoes, and it must not guess.
    assert ("--axes range" in said) == ("cannot tell" in said.lower()) == (order == "fft")
    np.save(path, cube.T)
    flags = f"--axes range,channel,doppler --doppler-order {order} --transmitters 2 --out"
    assert jaxcov("detect", path, flags, tmp_path) == 0 and not capsys.readouterr().err
    got, wanted = (
        [
            {name: float(value) for name, value in row.items()}
            for row in table(folder / "detections.csv")
        ]
        for folder in (tmp_path, tmp_path / "raw")
    )
    assert_same_rows(got, wanted)


def test_the_corner_reflector_is_the_strongest_row_of_every_frame(data, single_precision):
    case = rooms_and_roads()["corner reflector"]
    rows = (receiver := fit(case)).rows(receiver(case.frames))
    strongest = {
        row["frame"]: row["range_bin"] for row in sorted(rows, key=lambda row: row["power_db"])
    }
    assert strongest == dict.fromkeys(range(113), abs(case.frames).mean((0, 1, 2)).argmax())


def test_a_lofar_matrix_through_autofne_to_a_capon_spectrum(data):
    s = np.fromfile(data / "lofar/20170621_072634_sb350_xst.dat", "<c16").reshape(96, 96)
    live = np.flatnonzero(s.diagonal().real)
    cov = AutoFNE().from_matrix(s, count=195_312)  # one second of one subband
    d = np.linalg.eigvalsh(s[np.ix_(live, live)])
    assert len(live) == 94 and d[0] < cov.eigenvalues[0] < 1.25 * d[0]  # dead inputs aside
    # The file has no antenna positions, so the looks are the strongest source's and random ones.
    looks = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(200, 96)))
    looks[0] = np.sqrt(96) * np.linalg.eigh(s)[1][:, -1]
    spectrum = np.asarray(capon(cov, looks))
    assert spectrum.argmax() == 0 and spectrum[0] == pytest.approx(d[-1] / 96)
    assert spectrum.min() >= cov.eigenvalues[0] / 96
