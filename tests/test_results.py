"""Writing a recording's results from Python."""

import warnings

import numpy as np
import pytest

import jaxcov
from jaxcov.pipeline import Pipeline
from jaxcov.results import write_results
from tests import scenes
from tests.commands import table

pytestmark = pytest.mark.usefixtures("single_precision", "unoptimised")


@pytest.mark.slow
def test_a_receiver_that_meets_other_interference_warns_and_still_writes(tmp_path):
    rng, shape = np.random.default_rng(0), (16, 4, 64)
    frames = np.stack([scenes.frame(rng, [(20, 3, 10, 5)], shape) for _ in range(12)])
    receiver = Pipeline(pfa=1e-4, train=8, detector=jaxcov.amf, cfar="os").fit(frames)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = write_results(receiver, frames, tmp_path)
    assert (results.strongest[0]["range_bin"], results.strongest[0]["doppler_bin"]) == (20, 3)

    spikes = np.exp(1.5 * rng.normal(size=(12, 16, 1, 64)))
    spiky = np.fft.ifft2(np.fft.fft2(frames, axes=(1, 3)) * spikes, axes=(1, 3))
    with pytest.warns(UserWarning, match="the interference differs"):
        results = write_results(receiver, spiky.astype(np.complex64), tmp_path)
    assert len(table(tmp_path / "detections.csv")) == results.detections > 100
