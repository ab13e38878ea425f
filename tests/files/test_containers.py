"""MATLAB and HDF5 files as people save them."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxcov.files import Recording, read_array

FRAMES = np.random.default_rng(1).normal(size=(12, 3, 4, 8, 2)) @ [1, 1j]
AXES = "pulse,channel,sample"


def cell(items):
    array = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        array[0, i] = item
    return array


def v73(path, kind):
    """A cell or a struct array as MATLAB stores it: references into a hidden group."""
    with h5py.File(path, "w", userblock_size=512) as file:
        references = []
        for i, frame in enumerate(FRAMES):
            record = np.rec.fromarrays([frame.real.T, frame.imag.T], names="real,imag")
            item = file.create_dataset(f"#refs#/{99 - i}", data=record)
            item.attrs["MATLAB_class"] = np.bytes_("double")
            references.append([item.ref])
        name = "frames" if kind == "cell" else "frames/adc"
        file.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        file["frames"].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def datasets(path, pattern):
    with h5py.File(path, "w") as file:
        for i, frame in enumerate(FRAMES):
            file[pattern.format(i)] = frame
            file[f"time_{i}"] = [0.1 * i]
        file["window"] = np.ones(8)


STRUCTS = np.array([(frame, 0.5) for frame in FRAMES], [("adc", object), ("time", object)])
SERIES = {
    "cell": lambda path: scipy.io.savemat(
        path, {"frames": cell([*FRAMES, np.empty((0, 0))]), "fs": 1}
    ),
    "structs": lambda path: scipy.io.savemat(path, {"frames": STRUCTS}, do_compression=True),
    "cell of structs": lambda path: scipy.io.savemat(
        path, {"c": cell([{"x": frame} for frame in FRAMES])}
    ),
    "v7.3 cell": lambda path: v73(path, "cell"),
    "v7.3 structs": lambda path: v73(path, "struct"),
    "datasets": lambda path: datasets(path, "run1/frame_{}"),
    "groups": lambda path: datasets(path, "frame_{}/adc1"),
}


@pytest.mark.parametrize("name", SERIES)
def test_frames_stored_apart(tmp_path, name):
    path = tmp_path / "a.mat"
    SERIES[name](path)
    for axes in AXES, f"frame,{AXES}", f"{AXES},frame":
        assert_array_equal(list(Recording(path, axes)), FRAMES)


def test_one_of_a_series_and_an_odd_one(tmp_path):
    path = tmp_path / "a.h5"
    datasets(path, "run/frame_{}")
    assert_array_equal(read_array(path, variable="run/frame_10"), FRAMES[10])
    assert_array_equal(read_array(path, variable="run"), FRAMES)
    with h5py.File(path, "a") as file:
        file["run/frame_12"] = FRAMES[0, :2]
    with pytest.raises(ValueError, match=r"frame_12 has the shape \(2, 4, 8\)"):
        Recording(path, AXES)


def test_a_plain_array_is_still_preferred(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"x": FRAMES[0], "w1": np.eye(4), "w2": np.eye(4)})
    assert_array_equal(Recording(path, AXES)[0], FRAMES[0])


def test_i_and_q_apart_and_a_dropped_axis(tmp_path):
    one = FRAMES[0, :, 0]
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"I": one.real, "Q": one.imag})
    with pytest.raises(ValueError, match="named together"):
        Recording(path, "pulse,sample,channel")
    assert_array_equal(Recording(path, "pulse,sample,channel", variable="I, Q")[0], one[:, None])
    with pytest.raises(ValueError, match="names 3 axes"):
        Recording(path, AXES, variable="I,Q")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_struct_is_measured_before_it_is_loaded(tmp_path, monkeypatch, compressed):
    content = {"small": FRAMES[0], "s": {"x": np.zeros((500, 500))}}
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, content, do_compression=compressed)
    assert_array_equal(Recording(path, AXES, max_gib=1e-3)[0], FRAMES[0])
    monkeypatch.delattr(scipy.io, "loadmat")
    with pytest.raises(ValueError, match="struct s.*--max-gib"):
        read_array(path, variable="s.x", max_gib=1e-3)


def test_links_and_virtual_datasets(tmp_path):
    source = tmp_path / "source.h5"
    with h5py.File(source, "w") as file:
        file["deep/x"] = FRAMES
        file["alias"] = h5py.SoftLink("/deep/x")
        file["deep/up"] = h5py.SoftLink("/")
        file["loop"] = h5py.SoftLink("/loop")
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["adc"] = h5py.ExternalLink("source.h5", "/deep")
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
        layout[:] = h5py.VirtualSource("source.h5", "deep/x", FRAMES.shape)
        file.create_virtual_dataset("adc", layout)
    assert_array_equal(read_array(source, variable="alias"), FRAMES)
    for name in "source.h5", "link.h5", "virtual.h5":
        assert_array_equal(read_array(tmp_path / name), FRAMES)
    source.unlink()
    for name in "link.h5", "virtual.h5":
        with pytest.raises(ValueError, match=r"source\.h5, which is missing"):
            read_array(tmp_path / name)


def test_a_missing_filter_is_named(tmp_path):
    if h5py.h5z.filter_avail(32015):
        pytest.skip("this HDF5 has the filter")
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        options = {"compression": 32015, "allow_unknown_filter": True, "chunks": (4, 4)}
        file.create_dataset("x", (4, 4), "f4", **options).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match="^[^;]*Zstandard.*not installed.*hdf5plugin"):
        read_array(path)


@pytest.mark.parametrize("shape", [None, (-1, 3, 4, 8)])
def test_each_chunk_is_read_once(tmp_path, monkeypatch, shape):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=FRAMES, chunks=(5, 1, 1, 8), compression="gzip")
    reads = []
    read = h5py.Dataset.__getitem__

    def recorded_read(dataset, index):
        reads.append(index)
        return read(dataset, index)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", recorded_read)
    assert_array_equal(list(Recording(path, f"frame,{AXES}", shape=shape)), FRAMES)
    assert reads == [(slice(0, 5),), (slice(5, 10),), (slice(10, 12),)]
