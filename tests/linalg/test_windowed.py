"""The kernel's sum over windows of pulses, against NumPy."""

import numpy as np
import pytest

from jaxcov import linalg
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("dtype", ref.DTYPES)
@pytest.mark.parametrize(
    ("channels", "pulses", "length"), [(1, 9, 4), (3, 5, 4), (17, 3, 2), (2, 4, 4), (5, 1, 1)]
)
def test_window_outer(rng, dtype, channels, pulses, length):
    x = ref.normal(rng, (19, 3, pulses * channels), dtype)
    windows = np.lib.stride_tricks.sliding_window_view(x, length * channels, -1)[:, :, ::channels]
    wanted = np.einsum("bkwi,bkwj->bij", windows, windows.conj())
    got = linalg.window_outer(x, channels=channels, width=length * channels)
    assert ref.error(got, wanted) < 10 * np.finfo(dtype).eps
