import errno

import numba
import numpy as np
import pytest
from numba.core import caching

from xtvstarma._numerics.kernels.compiling import kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def comes_from_the_cache():
    """Run a kernel as a new process would, and check its answer."""

    @kernel
    def double(x):
        x[0] *= 2

    x = np.ones(1)
    double(x)
    assert x[0] == 2
    return bool(double.stats.cache_hits)


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:400] + bytes(99) + x[499:]])
def test_a_damaged_cache_is_rebuilt(folder, files, damage):
    assert not comes_from_the_cache()
    (path,) = folder.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert not comes_from_the_cache()
    assert comes_from_the_cache()


def test_a_full_cache_is_done_without(folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert not comes_from_the_cache()
