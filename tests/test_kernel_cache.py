"""The kernels' cache only saves time: nothing that happens to it is fatal."""

import errno
import importlib.util
import os
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

from pwafqmc.lanes import compiler


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes a small kernel, as each new process would."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setitem(sys.modules, "small", module)
    compiler._warn_of_unwritable_cache.cache_clear()
    return lambda: compiler.entry_point(module.double)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("part", [0, 0.5])
def test_a_truncated_file_is_replaced(ending, part, fresh_kernel, tmp_path):
    fresh_kernel()(1)
    (path,) = tmp_path.rglob(f"*.{ending}")
    os.truncate(path, int(part * path.stat().st_size))
    assert fresh_kernel()(2) == 4
    mended = fresh_kernel()
    assert mended(3) == 6 and mended.stats.cache_hits


def test_a_full_disk_gets_a_warning(fresh_kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    with pytest.warns(RuntimeWarning, match="No space left.*NUMBA_CACHE_DIR"):
        assert fresh_kernel()(2) == 4
