"""Every way of saving a cube gives the same frames, and every damaged file a plain error."""

import csv
import dataclasses
import pickle
import sys
import types
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
import scipy.io

from jaxcov.cli import main
from jaxcov.files import Recording, Source, read_array, read_positions
from jaxcov.files.arrays import SourceOptions
from jaxcov.files.errors import Remedy, WrappedSamplesError
from jaxcov.files.formats import containers
from jaxcov.files.formats.stored import Stored
from jaxcov.files.store.writing import csv_rows, staged
from tests.captures import pairs

AXES = "frame,pulse,channel,sample"


def save_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def save_hdf5(path, cube):
    with h5py.File(path, "w") as file:
        file.create_dataset("run 1/adc/données", data=cube, compression="gzip")
        file["run 1/times"] = np.arange(5.0)
        file["note"] = "text"


def save_v73(path, cube):
    with h5py.File(path, "w", userblock_size=512) as file:
        record = np.rec.fromarrays([cube.real.T, cube.imag.T], names="real,imag")
        file.create_dataset("cube", data=record).attrs["MATLAB_class"] = np.bytes_("single")
        text = file.create_dataset("name", data=np.ones((2,) * cube.ndim, "u2"))
        text.attrs["MATLAB_class"] = "char"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


class Way(NamedTuple):
    """How to save a cube, and what then reads it."""

    write: Callable[[Path], None]
    axes: str = AXES
    options: dict = {}


def ways(cube):
    """Each `Way` by its file's name, for a (frame, pulse, channel, sample) cube of integers."""
    flat = {"shape": (-1, *cube.shape[1:])}
    channels_last = cube.swapaxes(2, 3)
    with_iq = AXES + ",iq"
    return {
        "Relevé 1.NPY": Way(lambda path: save_npy(path, cube)),
        "big.npy": Way(
            lambda path: save_npy(path, np.asfortranarray(cube.T, ">c16")),
            axes="Sample, rx, chirp, frame",
        ),
        "iq.npy": Way(lambda path: save_npy(path, pairs(cube)), axes=with_iq),
        "qi.npy": Way(
            lambda path: save_npy(path, pairs(cube)[..., ::-1]),
            axes=with_iq,
            options={"q_first": True},
        ),
        "wrapped.npy": Way(
            lambda path: save_npy(path, pairs(cube).view("u2")),
            axes=with_iq,
            options={"signed": True},
        ),
        "flat.npz": Way(
            lambda path: np.savez_compressed(path, fs=1e6, x=cube.ravel()), options=flat
        ),
        "v4.mat": Way(
            lambda path: scipy.io.savemat(path, {"x": cube.reshape(8, -1), "fs": 1.0}, format="4"),
            options=flat,
        ),
        "v7.mat": Way(
            lambda path: scipy.io.savemat(path, {"s": {"x": cube, "fs": 1}}, do_compression=True)
        ),
        "v73.MAT": Way(lambda path: save_v73(path, cube)),
        "nested.h5": Way(lambda path: save_hdf5(path, cube)),
        "two.bin": Way(
            lambda path: pairs(cube).reshape(-1, 2, 2).mT.tofile(path), options=flat | {"lanes": 2}
        ),
        "four.bin": Way(
            lambda path: pairs(channels_last).reshape(-1, 4, 2).mT[:, ::-1].tofile(path),
            axes="frame,pulse,sample,channel",
            options={"lanes": 4, "q_first": True, "shape": channels_last.shape},
        ),
    }


CUBE = np.random.default_rng(0).integers(-900, 900, (2, 3, 4, 8, 2)).astype("f4").view("c8")[..., 0]


@pytest.mark.filterwarnings("error::UserWarning")  # a capture keeps its whole frames, and warns
@pytest.mark.parametrize("name", ways(CUBE))
def test_the_same_frames_however_saved_and_no_crash_however_damaged(tmp_path, rng, name):
    write, axes, options = ways(CUBE)[name]
    path = tmp_path / name
    write(path)
    np.testing.assert_array_equal(list(Recording(path, axes, **options)), CUBE)
    whole = path.read_bytes()
    for length in 0, 5, 100, len(whole) // 3, len(whole) // 2 + 3:
        path.write_bytes(whole[:length])
        with pytest.raises((ValueError, UserWarning), match=name):
            list(Recording(path, axes, **options))


def test_several_arrays_are_listed(tmp_path):
    path = tmp_path / "two.npz"
    np.savez(path, a=CUBE, b=CUBE[:1], fs=3.0)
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
    path = tmp_path / "a.npy"
    np.save(path, pairs(CUBE).view("u2"))
    with pytest.raises(ValueError, match="--signed"):
        read_array(path)
    assert read_array(path, signed=False).max() > 60000
    offset_binary = (pairs(CUBE) + 32768.0).astype("u2")
    np.save(path, offset_binary)
    np.testing.assert_array_equal(read_array(path), offset_binary)


def test_the_error_for_wrapped_samples_carries_its_remedy(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, pairs(CUBE).view("u2"))
    with pytest.raises(WrappedSamplesError, match=r"a\.npy: .*pass --signed") as raised:
        read_array(path)
    from_a_worker = pickle.loads(pickle.dumps(raised.value))
    assert str(from_a_worker) == str(raised.value)
    assert from_a_worker.remedy == Remedy("signed", True)


def test_the_typed_options_are_the_sources_own():
    fields = {field.name: field.type for field in dataclasses.fields(Source) if field.kw_only}
    assert SourceOptions.__annotations__ == fields


def test_a_new_format_is_one_module_and_one_entry(tmp_path, monkeypatch, capsys):
    def contents(path, max_gib, variable):
        values = np.frombuffer(path.read_bytes().removeprefix(b"TOY FORMAT"), "<f4")
        return {"values": Stored.of(values.reshape(-1, 3))}

    module = types.SimpleNamespace(contents=contents)
    entry = containers.Format("toy", "Toy", reader="toy", mark=b"TOY FORMAT")
    monkeypatch.setitem(sys.modules, "jaxcov.files.formats.toy", module)
    monkeypatch.setattr(containers, "FORMATS", (*containers.FORMATS, entry))

    table = np.linspace(0, 1, 24, dtype="<f4").reshape(8, 3)
    path = tmp_path / "a.toy"
    path.write_bytes(b"TOY FORMAT" + table.tobytes())
    np.testing.assert_array_equal(read_array(path), table)
    np.testing.assert_array_equal(read_positions(path), table)
    assert Recording(path, "pulse,sample").shape == (8, 1, 3)
    assert main(["inspect", str(path)]) == 0
    assert "a.toy: toy, 106 bytes" in capsys.readouterr().out

    path.write_bytes(b"something else")
    with pytest.raises(ValueError, match="not a NumPy, MATLAB, HDF5 or Toy file"):
        read_array(path)


def test_a_failed_write_leaves_what_was_there(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyError), staged(tmp_path) as folder:
        (folder / "a").write_text("new")
        raise KeyError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_text_in_a_csv_stays_text(tmp_path):
    with csv_rows(tmp_path / "a.csv", ["x"]) as write:
        write(["=1+1", "a,b", -1.5, np.nan])
    _header, row = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert row == ["'=1+1", "a,b", "-1.5", ""]
