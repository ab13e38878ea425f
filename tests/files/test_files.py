"""Every way of saving a cube gives the same frames, and every damaged file a plain error."""

import csv
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from jaxcov.files import Recording, read_array
from jaxcov.files.store.writing import csv_rows, staged
from tests.captures import pairs

AXES = "frame,pulse,channel,sample"


def save_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def save_hdf5(path, cube):
    with h5py.File(path, "w") as file:
        file.create_dataset("run 1/adc/données", data=cube, compression="gzip")
        file["run 1/times"], file["note"] = np.arange(5.0), "text"


def save_v73(path, cube):
    with h5py.File(path, "w", userblock_size=512) as file:
        record = np.rec.fromarrays([cube.real.T, cube.imag.T], names="real,imag")
        file.create_dataset("cube", data=record).attrs["MATLAB_class"] = np.bytes_("single")
        file.create_dataset("name", data=np.ones((2,) * cube.ndim, "u2")).attrs["MATLAB_class"] = (
            "char"
        )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def ways(cube):
    """name -> (writer, axes, options), for a (frame, pulse, channel, sample) cube of integers."""
    flat = {"shape": (-1, *cube.shape[1:])}
    last = cube.swapaxes(2, 3)
    return {
        "Relevé 1.NPY": (lambda p: save_npy(p, cube), AXES, {}),
        "big.npy": (
            lambda p: save_npy(p, np.asfortranarray(cube.T, ">c16")),
            "Sample, rx, chirp, frame",
            {},
        ),
        "iq.npy": (lambda p: save_npy(p, pairs(cube)), AXES + ",iq", {}),
        "qi.npy": (lambda p: save_npy(p, pairs(cube)[..., ::-1]), AXES + ",iq", {"q_first": True}),
        "wrapped.npy": (
            lambda p: save_npy(p, pairs(cube).view("u2")),
            AXES + ",iq",
            {"signed": True},
        ),
        "flat.npz": (lambda p: np.savez_compressed(p, fs=1e6, x=cube.ravel()), AXES, flat),
        "v4.mat": (
            lambda p: scipy.io.savemat(p, {"x": cube.reshape(8, -1), "fs": 1.0}, format="4"),
            AXES,
            flat,
        ),
        "v7.mat": (
            lambda p: scipy.io.savemat(p, {"s": {"x": cube, "fs": 1}}, do_compression=True),
            AXES,
            {},
        ),
        "v73.MAT": (lambda p: save_v73(p, cube), AXES, {}),
        "nested.h5": (lambda p: save_hdf5(p, cube), AXES, {}),
        "two.bin": (
            lambda p: pairs(cube).reshape(-1, 2, 2).mT.tofile(p),
            AXES,
            flat | {"lanes": 2},
        ),
        "four.bin": (
            lambda p: pairs(last).reshape(-1, 4, 2).mT[:, ::-1].tofile(p),
            "frame,pulse,sample,channel",
            {"lanes": 4, "q_first": True, "shape": last.shape},
        ),
    }


CUBE = np.random.default_rng(0).integers(-900, 900, (2, 3, 4, 8, 2)).astype("f4").view("c8")[..., 0]


@pytest.mark.filterwarnings("error::UserWarning")  # a capture keeps its whole frames, and warns
@pytest.mark.parametrize("name", ways(CUBE))
def test_the_same_frames_however_saved_and_no_crash_however_damaged(tmp_path, rng, name):
    write, axes, options = ways(CUBE)[name]
    write(path := tmp_path / name)
    np.testing.assert_array_equal(list(Recording(path, axes, **options)), CUBE)
    whole = path.read_bytes()
    for length in 0, 5, 100, len(whole) // 3, len(whole) // 2 + 3:
        path.write_bytes(whole[:length])
        with pytest.raises((ValueError, UserWarning), match=name):
            list(Recording(path, axes, **options))


def test_several_arrays_are_listed(tmp_path):
    np.savez(path := tmp_path / "two.npz", a=CUBE, b=CUBE[:1], fs=3.0)
    with pytest.raises(ValueError, match=r"--variable: a \(2, 3, 4, 8\), b \(1, 3, 4, 8\)$"):
        read_array(path)
    assert read_array(path, variable="b").shape == (1, 3, 4, 8)


def test_claims_beyond_the_limit_are_refused_before_loading(tmp_path):
    header = {"descr": "<c8", "fortran_order": False, "shape": (10**5,) * 3}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", header["shape"], "c8", chunks=(8, 8, 8))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="header claims"):
            read_array(path)


def test_pickles_are_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}]), allow_pickle=True)
    with pytest.raises(ValueError, match="no array of numbers"):
        read_array(tmp_path / "a.npy")


def test_only_wrapped_samples_are_suspected(tmp_path):
    np.save(path := tmp_path / "a.npy", pairs(CUBE).view("u2"))
    with pytest.raises(ValueError, match="--signed"):
        read_array(path)
    assert read_array(path, signed=False).max() > 60000
    np.save(path, offset := (pairs(CUBE) + 32768.0).astype("u2"))
    np.testing.assert_array_equal(read_array(path), offset)


def test_a_failed_write_leaves_what_was_there(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyError), staged(tmp_path) as folder:
        (folder / "a").write_text("new")
        raise KeyError
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a", "old")]


def test_text_in_a_csv_stays_text(tmp_path):
    with csv_rows(tmp_path / "a.csv", ["x"]) as write:
        write(["=1+1", "a,b", -1.5, np.nan])
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[1] == [
        "'=1+1",
        "a,b",
        "-1.5",
        "",
    ]
