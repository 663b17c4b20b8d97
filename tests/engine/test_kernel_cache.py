"""Where kernels are kept when the usual places cannot be written."""

import os
import resource
import sys
import tempfile
from importlib.util import module_from_spec, spec_from_file_location

import pytest

from cacheplan.base.kernel_cache import cache_folder, is_compiled

KERNEL = """
import pathlib, numba
from cacheplan.base.kernel_cache import caching

with caching(pathlib.Path(__file__).parent):
    double = numba.njit("int64(int64)", cache=True)(lambda number: 2 * number)
"""
afresh = cache_folder.__wrapped__  # as a new process would ask


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """A file stands in the way of the package's cache and of the home: that stops even root."""
    (sources := tmp_path / "kernels").mkdir()
    (sources / "double.py").write_text(KERNEL)
    (sources / "__pycache__").touch()
    monkeypatch.setenv("HOME", str(sources / "__pycache__"))
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return sources


def cache_hits(sources):
    spec = spec_from_file_location("double", sources / "double.py")
    module = sys.modules["double"] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.double.stats.cache_hits.total()


def test_a_read_only_install_without_a_home_compiles_once(sources):
    assert not is_compiled(sources)
    assert [cache_hits(sources), cache_hits(sources)] == [0, 1]
    assert is_compiled(sources)
    assert afresh(sources) == cache_folder(sources)
    assert not os.environ["NUMBA_CACHE_DIR"]


def test_an_edit_to_any_source_starts_a_new_cache(sources):
    before = afresh(sources)
    (sources / "callee.py").write_text("pass")
    assert afresh(sources) != before


def test_a_folder_that_others_may_write_is_passed_over_and_children_follow(sources, tmp_path):
    (shared := tmp_path / f"cacheplan-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    folder = afresh(sources)
    assert shared not in folder.parents
    assert folder.is_relative_to(os.environ["NUMBA_CACHE_DIR"])
    assert afresh(sources) == folder


def test_a_cache_without_room_is_named(sources):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    folder = cache_folder(sources)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, before[1]))
    try:
        with pytest.raises(OSError, match="set NUMBA_CACHE_DIR") as failure:
            cache_hits(sources)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert failure.value.filename == str(folder)
