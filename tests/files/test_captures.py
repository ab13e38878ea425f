"""Raw recordings as they come: in every layout, split, cut short, lossy and wrongly signed."""

import shlex
import struct
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcov.cli import main
from jaxcov.files import Recording, read_array, read_config
from jaxcov.pipeline import Pipeline, Radar
from tests import captures
from tests.captures import PACKET_BYTES, TARGET, pairs, profile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AXES = "frame,pulse,channel,sample"
BY_HAND = {"lanes": 2, "shape": (-1, 32, 8, 64), "q_first": True}
FOUR = {"lanes": 4, "interleaved": True}


@pytest.mark.parametrize("studio", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {"q_first": False},
        {"complex_2x": True},
        {"samples": 63, "loops": 7, "rx": (1,), "tx": (2,)},
        {"interleaved": True, "samples": 63},
        {"real": True, "bits": 14},
        {"bits": 12, "rx": (0, 3)},
        FOUR,
        FOUR | {"real": True},
        FOUR | {"rx": (0, 1), "bits": 12, "frames": 2},
    ],
    ids=str,
)
def test_every_layout(tmp_path, changes, studio):
    settings = profile(**changes)
    capture, config, frames = captures.write(tmp_path, settings)
    if studio:
        config.write_text(captures.studio(settings))
    recording = Recording(capture, config=read_config(config, "1843"))
    assert_array_equal(list(recording), frames)
    assert recording.doubts(recording.radar) == []


def test_flags_override_the_configuration(tmp_path):
    capture, config, frames = captures.write(tmp_path, profile(q_first=False, **FOUR))
    config.write_text(captures.cfg(profile()))
    assert_array_equal(list(Recording(capture, config=config, lanes=4, q_first=False)), frames)
    by_hand = Recording(capture, "frame,pulse,tx,sample,rx", lanes=4, shape=(-1, 32, 2, 64, 4))
    assert_array_equal(list(by_hand), frames)
    assert by_hand.radar.transmitters == 2


def test_saved_arrays_take_a_configuration(tmp_path):
    _, config, frames = captures.write(tmp_path, profile(bits=12))
    for array in pairs(frames) % 4096, frames.T, frames.reshape(2, 64, 4, 64):
        np.save(tmp_path / "a.npy", array)
        assert_array_equal(list(Recording(tmp_path / "a.npy", config=config)), frames)
    np.save(tmp_path / "a.npy", frames[..., :60])
    with pytest.raises(ValueError, match="configuration's are"):
        Recording(tmp_path / "a.npy", AXES, config=config)


def test_parts_are_one_recording(tmp_path):
    capture, config, frames = captures.write(tmp_path, profile(), frames=3)
    whole = capture.read_bytes()
    for number, start in enumerate(range(0, len(whole), 17001)):
        (tmp_path / f"run_Raw_{number}.bin").write_bytes(whole[start : start + 17001])
    for given in capture, tmp_path / "run_Raw_10.bin":
        assert_array_equal(list(Recording(given, config=config)), frames)
    (tmp_path / "run_Raw_2.bin").unlink()
    with pytest.raises(ValueError, match=r"run_Raw_2\.bin is missing"):
        Recording(capture, config=config)
    for name in "take_0.bin", "take_1.bin":  # separate runs
        (tmp_path / name).write_bytes(whole)
    assert len(Recording(tmp_path / "take_0.bin", config=config)) == 3


def test_size_against_the_configuration(tmp_path):
    capture, config, frames = captures.write(tmp_path, profile(), frames=3)
    whole = capture.read_bytes()
    config.write_text(captures.cfg(profile(frames=2)))
    with pytest.raises(ValueError, match="3 frames, and the configuration asks for 2"):
        Recording(capture, config=config)
    capture.write_bytes(whole[:-1001])
    for axes, options in (None, {"config": config}), (AXES, BY_HAND):
        with pytest.warns(UserWarning, match="64,535 bytes after the last whole frame"):
            assert_array_equal(list(Recording(capture, axes, **options)), frames[:2])
    capture.write_bytes(whole[:65535])
    with pytest.raises(ValueError, match="less than one frame"):
        Recording(capture, config=config)


@pytest.mark.parametrize("changes", [{}, FOUR, {"real": True}, {"loops": 16, "tx": (0,)}], ids=str)
def test_lost_packets_are_filled_to_the_noise(tmp_path, changes):
    others = [
        TARGET | {"range_m": 1.9, "velocity_m_s": -1},
        TARGET | {"range_m": 0.5, "velocity_m_s": 0},
        TARGET | {"range_m": 2, "velocity_m_s": 2},
    ]
    scene = {"targets": [TARGET, *others], "amplitude": 3000, "frames": 3}
    capture, config, frames = captures.write(tmp_path, profile(**changes), **scene)
    raw = bytearray(capture.read_bytes())
    start = 2 * len(raw) // 3 - 1300  # so that the next frame loses only a little
    raw[start : start + PACKET_BYTES] = bytes(PACKET_BYTES)
    capture.write_bytes(raw)
    with pytest.warns(UserWarning) as said:
        read = np.array(list(Recording(capture, config=config)))
    messages = [str(warning.message).removeprefix(f"{capture}: ") for warning in said]
    assert [message[:12] for message in messages] == ["frame 1 lost", "frame 2 lost"]
    error = (read - frames) * np.hanning(64)
    assert 0 < abs(error).max() < 150  # the echoes reach 12,000, and the noise is 14
    assert capture.read_bytes() == raw


@pytest.mark.slow
def test_a_lost_packet_leaves_no_ghosts(tmp_path, single_precision):
    capture, config, _ = captures.write(tmp_path, profile(), amplitude=2000, frames=4)
    raw = bytearray(capture.read_bytes())
    for first, count in (20, 1), (60, 2), (100, 30):
        raw[PACKET_BYTES * first : PACKET_BYTES * (first + count)] = bytes(PACKET_BYTES * count)
    capture.write_bytes(raw)
    with pytest.warns(UserWarning, match="frame [012] lost") as said:
        frames = np.array(list(Recording(capture, config=config)))
    assert "blank" in str(said[2].message)
    receiver = Pipeline(radar=read_config(config).radar, pfa=1e-7).fit(frames)
    assert [row["frame"] for row in receiver.rows(receiver(frames))] == [0, 1, 3]


def with_headers(raw, with_length):
    """The packets of a capture, as the card stores them when it keeps their sequence numbers."""
    packets = []
    for number, start in enumerate(range(0, len(raw), PACKET_BYTES), start=1):
        payload = raw[start : start + PACKET_BYTES]
        header = struct.pack("<I", number)
        if with_length:
            header += struct.pack("<I", len(payload))
        packets.append(header + start.to_bytes(6, "little") + payload)
    return packets


@pytest.mark.parametrize("with_length", [True, False])
def test_packets_with_headers_are_put_in_order(tmp_path, with_length):
    capture, config, frames = captures.write(tmp_path, profile())
    packets = with_headers(capture.read_bytes(), with_length)
    packets[5:7] = packets[6], packets[5]
    del packets[60]
    capture.write_bytes(b"".join(packets))
    recording = Recording(capture, config=config)
    assert_array_equal(recording[0], frames[0])
    with pytest.warns(UserWarning, match="frame 1 lost 364 samples"):
        assert abs(recording[1] - frames[1]).mean() < 1


@pytest.mark.parametrize("amplitude", [3, 300])
@pytest.mark.parametrize("angle", [0, -21, 50])
def test_a_wrong_layout_or_order_is_noticed(tmp_path, amplitude, angle):
    scene = {"targets": [TARGET | {"angle_deg": angle}], "amplitude": amplitude}
    two = {"axes": AXES, "lanes": 2, "shape": (-1, 32, 4, 64)}
    four = {"axes": "frame,pulse,sample,channel", "lanes": 4, "shape": (-1, 32, 64, 4)}
    for changes, right, wrong in ({}, two, four), (FOUR, four, two):
        capture, *_ = captures.write(tmp_path, profile(tx=(0,), **changes), **scene)
        assert Recording(capture, q_first=True, **right).doubts(Radar()) == []
        assert "pass --q-first" in Recording(capture, **right).doubts(Radar())[0]
        assert Recording(capture, **right).doubts(Radar(slope=-1e12)) == []
        (doubt,) = Recording(capture, q_first=True, **wrong).doubts(Radar())
        assert f"scrambled; they make more sense with --lanes {right['lanes']}" in doubt


@pytest.mark.parametrize("bits", [12, 14])
def test_narrow_samples_are_refused_until_restored(tmp_path, bits):
    capture, _, frames = captures.write(tmp_path, profile(bits=bits), amplitude=900)
    np.save(tmp_path / "a.npy", (pairs(frames) % 2**bits).astype(float) @ [1, 1j])
    for path, options in (capture, BY_HAND), (tmp_path / "a.npy", {}):
        with pytest.raises(ValueError, match=f"--bits {bits}"):
            Recording(path, AXES, **options)[0]
        for flag in {"bits": bits}, {"signed": True}:
            assert_array_equal(list(Recording(path, AXES, **options, **flag)), frames)
    with pytest.raises(ValueError, match="not 10-bit"):
        read_array(tmp_path / "a.npy", bits=10)


def test_bytes_that_jump_are_refused_until_restored(tmp_path, rng):
    true = np.clip(rng.standard_t(3, (16, 200, 2)) * 9 + 3, -128, 127).astype(int)
    wrong = (true + 128).astype("u1").view("i1")
    for saved in wrong, wrong.astype("f4"):
        path = tmp_path / "a.npy"
        np.save(path, saved)
        with pytest.raises(ValueError, match="±128; pass --unsigned"):
            read_array(path)
        assert_array_equal(read_array(path, unsigned=True), true)


def test_sound_integers_are_not_suspected(tmp_path, rng):
    tone = np.cos(rng.uniform(0, 3, (20, 1)) * np.arange(100))
    for array in (
        rng.integers(-128, 128, (20, 100)),
        rng.integers(0, 4096, (20, 100)),
        rng.exponential(400, (20, 100)).clip(0, 4095),
        2048 + 2000 * tone,
        127 * tone,
        (300 * tone).clip(-128, 127),
        (1e5 * tone).clip(-32768, 32767),
    ):
        path = tmp_path / "a.npy"
        np.save(path, array.astype(int))
        assert_array_equal(read_array(path), array.astype(int))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("int16", "<i2"),
        ("int16be", ">i2"),
        ("UINT16", "<u2"),
        (">u2", ">u2"),
        (">float32", ">f4"),
        ("complex64", "<c8"),
        (np.dtype(">c8"), ">c8"),
    ],
)
def test_flat_files(tmp_path, name, dtype):
    frames = captures.as_frames(captures.simulate(profile()))
    if "c" in dtype:
        values = frames
        axes = AXES
    else:
        values = pairs(frames) + (32768.0 if "u" in dtype else 0.0)
        axes = AXES + ",iq"
    path = tmp_path / "a.dat"
    path.write_bytes(b"header!" + values.astype(dtype).tobytes())
    shape = (-1, *values.shape[1:])
    assert_array_equal(list(Recording(path, axes, dtype=name, offset=7, shape=shape)), frames)
    with pytest.raises(ValueError, match="no type of number"):
        read_array(path, dtype="object")


def test_damaged_captures_give_frames_or_one_line(tmp_path, rng):
    capture, config, _ = captures.write(tmp_path, profile(loops=16, samples=16, bits=14), frames=3)
    plain = capture.read_bytes()
    numbered = b"".join(with_headers(plain, with_length=True))
    outcomes = set()
    warnings.simplefilter("ignore")
    tracemalloc.start()
    for trial in range(200):
        whole = numbered if trial % 2 else plain
        raw = bytearray(whole[: rng.integers(2 * len(plain))])
        for _ in range(rng.integers(3)):
            at = rng.integers(18) * rng.choice([1470, 1001])  # 1470 falls on a header
            length = rng.choice([4, 14, 3000])
            raw[at : at + length] = rng.bytes(length) if rng.random() < 0.5 else bytes(int(length))
        capture.write_bytes(raw)
        try:
            outcomes.add(np.isfinite(list(Recording(capture, config=config))).all())
        except ValueError as error:
            assert "\n" not in str(error)
            outcomes.add("refused")
        assert capture.read_bytes() == raw
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert outcomes == {True, "refused"} and peak < 2**25


def suggestion(capsys, *arguments):
    assert main(["inspect", *map(str, arguments)]) == 0
    said = capsys.readouterr().out
    return said, next(shlex.split(line) for line in said.splitlines() if "jaxcov detect" in line)


def test_inspect_suggests_what_reads_the_file(tmp_path, capsys):
    capture, config, frames = captures.write(tmp_path, profile(tx=(0,), bits=12, **FOUR))
    said, command = suggestion(capsys, capture)
    assert command[3:5] == ["--config", str(config)] and "guess: --config" in said
    assert "4 lanes, 12 bits, Q first" in suggestion(capsys, config)[0]
    config.unlink()
    said, command = suggestion(capsys, capture)
    assert " ".join(command[3:-2]) == (
        "--lanes 4 --shape -1,64,64,4 --axes frame,pulse,sample,channel --bits 12 --q-first"
    )
    frames[:, :, 2] = 0
    path = tmp_path / "my run.npz"
    np.savez(path, adc=pairs(frames), times=np.arange(20.0))
    said, command = suggestion(capsys, path)
    assert command[2:-2] == [str(path), "--variable", "adc", "--axes", AXES + ",iq"]
    flat = tmp_path / "flat.npy"
    np.save(flat, (frames.real.ravel() // 8 + 128).astype("u1").view("i1"))
    assert main(["inspect", str(flat)]) == 0 and "--unsigned" in capsys.readouterr().out
    assert "adc: int16 (2, 32, 4, 64, 2)" in said and "channels are all zero: 2" in said
