"""Positions and calibration, as people type and save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcov.files import read_calibration, read_positions

PLACES = [[0, 0, 0], [0.5, 0, 0], [1, 0, -0.5]]
FACTORS = [1, -0.5j, 0.25 + 1j]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0 0 0\n0.5 0 0\n1 0 -0.5",
        "# réseau\r\nx,y,z\r\n\r\n0,0,0\r\n.5, 0, 0 # the second\r\n1,0,-5e-1,\r\n",
        "My array\nX;Z\n0;0\n0,5;0\n1;-0,5\n;\n",
        'channel\t"z (wavelengths)"\tx\nRX0\t0\t0\nRX1\t0\t0.5\nRX2\t–0.5\t1\n',
        ",x,y,z\n0,0.0,0.0,0.0\n1,0.5,0.0,0.0\n2,1.0,0.0,-0.5\n",
        "x,z,note\n0,0,first\n0.5,0,\n1,-0.5,last one\n",
        "[[0, 0, 0], [0.5, 0, 0], [1, 0, -0.5]]",
        "# x z\n0 0\n0,5 0\n1 -0,5\n",
        "# Measured 3 m from the wall\n# z x\n0 0\n0 0.5\n-0.5 1\n",
        "x (wavelengths)   z in wavelengths\n0 0\n0.5 0\n1 -0.5\n",
        "antenna x,antenna z,channel\n1,-0.5,10\n0,0,0\n0.5,0,9\n",
        "My array\n# columns: x z\n0 0\n0.5 0\n1 -0.5 # half a wavelength down\n",
        "tx,rx,x,z\n0,0,0,0\n0,1,0.5,0\n1,0,1,-0.5\n",
        "Channel #,x,z\n1,0,0\n2,0.5,0\n3,1,-0.5\n",
        "My array\nx z\n0 0\n0.5 0\n1 -0.5\n",
    ],
)
def test_positions(saved, text, encoding):
    assert read_positions(saved(text, encoding)).tolist() == PLACES


@pytest.mark.parametrize("text", ["0\n0.5\n1\n", "0, 0.5, 1", "0\n0,5\n1\n", "x\n0,0\n0,5\n1,0\n"])
def test_a_line_of_positions(saved, text):
    assert read_positions(saved(text))[:, 0].tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    "text",
    [
        "1\n-0.5j\n0.25+1j\n",
        " (1.0e+00+0.0e+00j)\n (0.0e+00-5.0e-01j)\n (2.5e-01+1.0e+00j)\n",
        "1.0000 + 0.0000i   0.0000 - 0.5000i   0.2500 + 1.0000i",
        "1,0\n0,-0.5\n0.25,1\n",
        "imag;real\n0;1\n-0,5;0\n1;0,25\n",
        "ch,gain_db,phase (°)\n0,0,0\n1,-6.0206,-90\n2,0.263289,75.96376\n",
        "# gain_db phase_deg\n0 0\n-6.0206 -90\n0.263289 75.96376\n",
        "# gain_db phase_deg\n0,0\n-6.0206,-90\n0.263289,75.96376\n",
        "% Phase (deg)  Gain (dB)\n0 0\n-90 -6.0206\n75.96376 0.263289\n",
        "Channel  Gain [dB]  Phase in degrees\n2 0.263289 75.96376\n0 0 0\n1 -6.0206 -90\n",
        "rx_gain,phaseRad\n1,0\n0.5,-1.5707963\n1.0307764,1.3258177\n",
    ],
)
def test_calibration(saved, text):
    np.testing.assert_allclose(read_calibration(saved(text)), FACTORS, atol=1e-6)


def test_arrays(tmp_path):
    for read, values in (read_positions, PLACES), (read_calibration, FACTORS):
        np.save(tmp_path / "a.npy", values)
        assert read(tmp_path / "a.npy").tolist() == values


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_positions, "0,0\n0,5\n1,0\n", "decimal comma"),
        (read_positions, "x_mm,z_mm\n0,0\n1.9,0\n", "in wavelengths"),
        (read_positions, "a,b\n0,0\n1.5,0\n", "name them x, y and z"),
        (read_positions, "0 0\n1\n", "line 2 has 1 columns"),
        (read_positions, "0 0\nO.5 1\n", "line 2: 'O.5' is not a number"),
        (read_positions, "O.5\n1\n", "line 1: 'O.5' is not a number"),
        (read_positions, "x,z\n0,(0.5)\n1,2\n", r"'\(0.5\)' is not a number"),
        (read_positions, "x,z\n#REF!,0.5\n1,2\n", "'#REF!' is not a number"),
        (read_positions, "x,z\nmm,mm\n0,0.5\n", "in wavelengths"),
        (read_positions, "1+1j\n2\n", "complex"),
        (read_positions, "", "no table"),
        (read_positions, "x (mm)  z (mm)\n0 0\n1.9 0\n", "'x mm' is not understood"),
        (read_positions, "x (in),z (in)\n0,0\n0.075,0\n", "in wavelengths"),
        (read_positions, "x (lambda/2),z\n0,0\n1.0,0\n", "not understood"),
        (read_positions, "x furlongs,z\n0,0\n1.0,0\n", "not understood"),
        (read_positions, "# all in mm\nx,z\n0,0\n1.9,0\n", "line 1 says 'mm'"),
        (read_positions, "# in half wavelengths\n0\n1\n", "line 1 seems to give a scale"),
        (read_positions, "Positions in λ/2\nx,z\n0,0\n1,0\n", "a scale"),
        (read_positions, "# units: 1.9 mm\nx,z\n0,0\n1,0\n", "a scale"),
        (read_positions, "# channel position\n0 0\n1 0.5\n", "line 1 may be a header"),
        (read_positions, "0,1\n0.0,0.0\n0.5,0.0\n", "line 1 may be a header"),
        (read_calibration, "# ampl ph\n1 0\n0.9 12\n", "may be a header"),
        (read_calibration, "gain\n100%\n90%\n", "no table|not a number"),
        (read_positions, "# azimuth elevation\n0 0\n1 0\n", "line 1 says 'azimuth'"),
        (read_positions, "rx,x\n1,0.5\n0,0.0\n", "line 3 does not follow"),
        (read_positions, "channel,x\n1,0.5\n1,0.0\n", "once each"),
        (read_calibration, "# gain and phase, as measured\n1 0\n1 90\n", "says 'gain'"),
        (read_calibration, "gain,phase error deg\n1,0\n1,90\n", "not understood"),
        (read_calibration, "gain_deg,phase_deg\n1,0\n1,90\n", "not understood"),
        (read_calibration, "power\n1\n4\n", "not understood"),
        (read_calibration, "gain,phase\n1,0\n1,90\n", "phase_deg"),
        (read_calibration, "1 0 0\n1 0 0\n", "one complex number for each channel"),
    ],
)
def test_errors(saved, read, text, message):
    with pytest.raises(ValueError, match=f"table.txt: .*{message}"):
        read(saved(text))


@given(st.text("01.,; \t\n\"xzij+-e#[]'\0", max_size=40))
def test_any_text_gives_numbers_or_one_line(saved, text):
    for read in read_positions, read_calibration:
        try:
            assert np.isfinite(read(saved(text))).all()
        except ValueError as error:
            assert str(error).count("\n") == 0 and "table.txt" in str(error)
