"""The LRE with a flat clutter spectrum, against its formula in NumPy."""

import jax
import numpy as np
import pytest

import jaxcov as jc
from jaxcov import files
from tests import reference as ref


def flat_lre(x, sigma2, rank):
    rank = min(rank, len(x))
    basis = np.linalg.eigh(x.T @ x.conj())[1][:, -rank:]
    textures = np.maximum((abs(x @ basis.conj()) ** 2).sum(-1) / rank - sigma2, 0)
    return textures.mean() * basis @ basis.conj().T + sigma2 * np.eye(x.shape[-1])


@pytest.mark.parametrize("k", [2, 12])
def test_it_is_its_formula(rng, k):
    x = ref.normal(rng, (k, 5)) * np.geomspace(0.1, 9, k)[:, None]
    got = jc.LRE(2.0, 3, spectrum="flat")(x)
    assert ref.error(got.matrix(), flat_lre(x, 2.0, 3)) < 1e-8
    assert got.converged


@pytest.mark.slow
def test_its_derivative_against_finite_differences(rng):
    x, change = 3 * ref.normal(rng, (2, 8, 5))
    _, got = jax.jvp(lambda x: jc.LRE(2.0, 3, spectrum="flat")(x).matrix(), (x,), (change,))
    wanted = (flat_lre(x + 1e-6 * change, 2.0, 3) - flat_lre(x - 1e-6 * change, 2.0, 3)) / 2e-6
    assert ref.error(got, wanted) < 1e-6


def test_the_variant_is_checked_and_saved(tmp_path):
    with pytest.raises(ValueError, match='spectrum must be "full" or "flat"'):
        jc.LRE(1.0, 2, spectrum="level")
    files.save_estimator(tmp_path / "lre.json", jc.LRE(1.0, 2, spectrum="flat"))
    assert files.load_estimator(tmp_path / "lre.json").spectrum == "flat"
