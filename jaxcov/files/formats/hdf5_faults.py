"""What an HDF5 file may lack, or need from outside itself. Each function gives a message, or ""."""

import contextlib
import importlib
import math
import os
from pathlib import Path

import h5py

from jaxcov.files.formats.stored import divide_up

# The registered filters that the hdf5plugin package brings, by their codes.
PLUGIN_FILTERS = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32017: "SZ",
    32018: "FCIDECOMP",
    32024: "SZ3",
    32026: "Blosc2",
}
MAX_LABEL_CHARACTERS = 40  # of the name that a file gives an unknown filter, in a message
MAX_VIRTUAL_DEPTH = 6  # of virtual datasets that draw on others, as they may do in a circle
SAME_FILE = "."  # as the name of a virtual dataset's source
NUMBERED_PATTERN = "%b"  # in such a name: a run of sources, which ends where its files do
# A dataset that declares this much, and stores under this share of it, would be hours of fill
# values. Both are choices: a recorder that stopped early has written more, or set less aside.
MIN_CHECKED_BYTES = 2**28
MIN_WRITTEN_SHARE = 0.01


def never_written(dataset: h5py.Dataset) -> str:
    """For a large dataset that is nearly all room that was set aside."""
    if dataset.nbytes < MIN_CHECKED_BYTES or dataset.is_virtual or dataset.external:
        return ""
    if dataset.chunks:
        chunks = math.prod(map(divide_up, dataset.shape, dataset.chunks))
        share = dataset.id.get_num_chunks() / chunks
    else:
        share = dataset.id.get_storage_size() / dataset.nbytes
    if share >= MIN_WRITTEN_SHARE:
        return ""
    return (
        f"the header claims the shape {dataset.shape} for {dataset.name}, and under "
        f"{MIN_WRITTEN_SHARE:.0%} of that was ever written; resize it to the recorded frames"
    )


def broken_link(name: str, link: h5py.SoftLink | h5py.ExternalLink) -> str:
    """For a link that leads nowhere, or round in a circle."""
    if isinstance(link, h5py.ExternalLink):
        return (
            f"{name} links to {link.path} in {link.filename}, which is missing; put that file "
            "beside this one"
        )
    return f"{name} links to {link.path}, which is missing; save the file again"


def missing_filter(dataset: h5py.Dataset) -> str:
    """Names a compression filter of the dataset's that is not installed."""
    properties = dataset.id.get_create_plist()
    for position in range(properties.get_nfilters()):
        code, _flags, _settings, label = properties.get_filter(position)
        if _is_available(code):
            continue
        if code in PLUGIN_FILTERS:
            name = PLUGIN_FILTERS[code]
            offered = "it"
        else:
            name = label.decode(errors="replace")[:MAX_LABEL_CHARACTERS] or "an unknown method"
            offered = "most such filters"
        return (
            f"it is compressed with {name} (HDF5 filter {code}), which is not installed; "
            f"`pip install hdf5plugin` has {offered}"
        )
    return ""


def _is_available(filter_code: int) -> bool:
    if not h5py.h5z.filter_avail(filter_code):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # which registers its filters
    return bool(h5py.h5z.filter_avail(filter_code))


def missing_source(dataset: h5py.Dataset, depth: int = 0) -> str:
    """Names an absent part of a virtual dataset, which HDF5 would read as its fill value."""
    if not dataset.is_virtual or depth == MAX_VIRTUAL_DEPTH:
        return ""
    sources = [(source.file_name, source.dset_name) for source in dataset.virtual_sources()]
    for file_name, dataset_name in dict.fromkeys(sources):
        if NUMBERED_PATTERN in file_name + dataset_name:
            continue
        try:
            source_path = _find_source(file_name, Path(dataset.file.filename))
            with h5py.File(source_path, "r") as file:
                fault = missing_source(file[dataset_name], depth + 1)
        except (OSError, KeyError):
            fault = (
                f"the virtual dataset {dataset.name} draws on {dataset_name} in {file_name}, which "
                "is missing; put that file beside this one"
            )
        if fault:
            return fault
    return ""


def _find_source(file_name: str, own_path: Path) -> Path:
    """Looks where HDF5 does: under HDF5_VDS_PREFIX, beside the file, and in the working folder."""
    if file_name == SAME_FILE:
        return own_path
    own_folder = str(own_path.parent)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", own_folder)
    folders = [prefix for prefix in prefixes.split(os.pathsep) if prefix] + [own_folder, "."]
    names = [file_name]
    if Path(file_name).is_absolute():  # the files may have been moved together
        names.append(Path(file_name).name)
    for name in names:
        for folder in folders:
            if Path(folder, name).is_file():
                return Path(folder, name)
    raise FileNotFoundError(file_name)
