"""MATLAB and HDF5 files, and tables, with what people leave in them."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxcov.files import Recording, read_array, read_calibration, read_positions

CUBE = np.arange(48.0).reshape(2, 4, 6) * (1 - 2j)


def element(kind, contents):
    return struct.pack("<II", kind, len(contents)) + contents + bytes(-len(contents) % 8)


def matrix(matlab_class, *parts):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def shape_and_name(shape, name):
    return element(5, struct.pack("<2i", *shape)) + element(1, name)


def string_object(name):
    """As MATLAB saves a string: no shape, three names, and a reference into a nameless variable."""
    reference = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = (element(1, text) for text in (name, b"MCOS", b"string"))
    return matrix(17, *names, matrix(13, shape_and_name((6, 1), b""), reference))


@pytest.mark.parametrize("compressed", [False, True])
def test_arrays_beside_matlab_objects(tmp_path, compressed):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"adc": CUBE}, do_compression=compressed)
    saved = path.read_bytes()
    fields = element(5, struct.pack("<i", 8)) + element(1, b"note".ljust(8, b"\0"))
    extras = [
        string_object(b"label"),
        matrix(2, shape_and_name((1, 1), b"info"), fields, string_object(b"")),
        matrix(9, shape_and_name((1, 4096), b""), element(2, bytes(4096))),
    ]
    if compressed:
        packed = map(zlib.compress, extras)
        extras = [struct.pack("<II", 15, len(each)) + each for each in packed]
    path.write_bytes(saved[:128] + extras[0] + extras[1] + saved[128:] + extras[2])
    assert_array_equal(read_array(path), CUBE)
    with pytest.raises(ValueError, match=r"--variable takes adc \(2, 4, 6\)$"):
        read_array(path, variable="label")


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_says_which_arrays_are_complex(tmp_path, version):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"f_1": CUBE[0].real, "f_2": CUBE[1]}, format=version)
    frames = [frame[:, 0] for frame in Recording(path, "frame,pulse,sample")]
    assert_array_equal(frames, [CUBE[0].real, CUBE[1]])
    with pytest.raises(ValueError, match="I and Q must be real"):
        read_array(path, variable="f_1,f_2")


@pytest.mark.parametrize("names", [("real", "imag"), ("I", "Q"), ("r", "i"), ("Re", "Im")])
def test_records_are_read_by_name(tmp_path, names):
    real, imaginary = names
    records = np.rec.fromarrays([CUBE.imag.astype("i2"), CUBE.real], names=[imaginary, real])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = records
    np.save(tmp_path / "a.npy", records)
    for name in "a.h5", "a.npy":
        assert_array_equal(read_array(tmp_path / name), CUBE)


@pytest.mark.parametrize(
    "text",
    [
        "channel,x,z\n1,0,0\n2,0.5,1\n3,1,0\nTotal,1.5,1\n",
        "name;x;z\nA;0;0\nB;0,5;1\nC;1;0\n;;\nSum:;1,5;1\nAverage;0,5;0,33\n",
        "x z\n0 0\n0.5 1\n1 0\nTOTAL 1.5 1\n",
        "x,z\n0,0\n\x1f\n0.5,1\n\x1b\n\u1680\n1,0\n",
    ],
)
def test_rows_that_are_no_antenna(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert read_positions(tmp_path / "a.csv").tolist() == [[0, 0, 0], [0.5, 0, 1], [1, 0, 0]]


@pytest.mark.parametrize("label", ["Gesamt", ""])
def test_a_total_under_another_name_is_named(tmp_path, label):
    path = tmp_path / "a.csv"
    path.write_text(f"channel,re,im\nRX1,1,0\nRX2,0.5,1\n{label},1.5,1\n")
    with pytest.raises(ValueError, match="line 4 looks like a total"):
        read_calibration(path)
    path.write_text(path.read_text().replace("1.5", "2"))
    assert read_calibration(path).tolist() == [1, 0.5 + 1j, 2 + 1j]
