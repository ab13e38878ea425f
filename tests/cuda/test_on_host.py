"""The CUDA kernel's source, built for the host, and what is kept of it in the cache."""

import pytest

from jaxcov import caches
from tests import hard_matrices
from tests import reference as ref
from tests.cuda import host


@ref.needs_kernel  # as the sign that there is a compiler
@pytest.mark.parametrize(
    "n", [3, pytest.param(11, marks=pytest.mark.slow), pytest.param(32, marks=pytest.mark.slow)]
)
def test_hard_matrices(n):
    total, worst = hard_matrices.check_families(20_000 // n**2, [n], host.eigh, ["c8"])
    assert total >= 20_000 // n**2
    assert worst.max() < 10


def test_a_damaged_entry_of_the_cache_is_missing(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE", str(tmp_path))
    caches.write("code", "first\nsecond")
    assert caches.read("code") == "first\nsecond"
    (path,) = tmp_path.glob("*/*/*")
    path.write_bytes(path.read_bytes()[:-1])
    assert caches.read("code") is None
