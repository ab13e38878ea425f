"""`read_config`: any kind of configuration, told by its text and not by its name."""

import os
import warnings

from jaxcov.files.configured import infineon
from jaxcov.files.errors import blamed
from jaxcov.files.formats import settings
from jaxcov.files.text import read_text
from jaxcov.files.ti import card, sdk, studio, studio_log, studio_script
from jaxcov.files.ti.boards import board_name
from jaxcov.files.ti.config import Config, interpret


def read_config(path: str | os.PathLike[str], board: str | None = None) -> Config:
    """Reads the configuration of a TI or an Infineon radar.

    That is an mmWave SDK .cfg; mmWave Studio's .mmwave.json, _LogFile.txt or .lua script, which
    is parsed and never run; or the config.json of Infineon's recorder.

    With T transmitters in TDM-MIMO, the radar's `prf` is 1 / (T (idle time + ramp end time)).

    Args:
        path: The configuration that made the capture.
        board: A TI board, such as "1843", "1843aop", "2944", "6432" or "6843ods". Without one the
            usual antennas are assumed, with a warning where boards differ.

    Returns:
        The radar and the capture's layout, for `Recording(path, config=...)`.

    Raises:
        ValueError: If the board is unknown, or the configuration is incomplete, contradicts
            itself, or uses sub-frames, several profiles, chirp variations, DDM, a cascade, or BPM
            on any device but the xWRL6432.
        OSError: If the file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> text = '''
        ... channelCfg 15 5 0
        ... adcCfg 2 1
        ... adcbufCfg -1 0 1 1 1
        ... profileCfg 0 77 40 7 60 0 0 60 1 256 5000 0 0 30
        ... chirpCfg 0 0 0 0 0 0 0 1
        ... chirpCfg 1 1 0 0 0 0 0 4
        ... frameCfg 0 1 32 0 100 1 0
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "profile.cfg")
        ...     _ = path.write_text(text)
        ...     config = read_config(path, board="1843")
        >>> config.shape, config.radar.transmitters, config.radar.prf
        ((32, 8, 256), 2, 5000.0)
    """
    config = read_quietly(path, board)
    if config.doubt:
        warnings.warn(config.doubt, stacklevel=2)
    return config


def read_quietly(path: str | os.PathLike[str], board: str | None) -> Config:
    """`read_config`, for a caller that decides for itself whether to warn of `Config.doubt`."""
    if board is not None:
        board = board_name(board)
    with blamed(path):
        text = read_text(path)
        if settings.is_json(text):
            return _from_json(settings.load(text), board)
        if studio_log.is_log(text):
            return interpret(studio_log.parse(text), board)
        if studio_script.is_script(text):
            return interpret(studio_script.parse(text, board), board)
        return interpret(sdk.parse(text), board)


def _from_json(root: settings.Node, board: str | None) -> Config:
    if infineon.is_config(root):
        if board is not None:
            raise ValueError("this describes an Infineon radar, and --board a TI one; drop --board")
        return infineon.interpret(root)
    if studio.is_config(root):
        return interpret(studio.parse(root), board)
    if card.is_settings(root):
        raise ValueError(
            "these are the DCA1000's settings, which say nothing of the chirps; leave them beside "
            "the capture, and give the radar's .cfg"
        )
    raise ValueError(
        "this JSON is no radar's configuration; give mmWave Studio's .mmwave.json (not its "
        ".setup.json), or Infineon's config.json"
    )
