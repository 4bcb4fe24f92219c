"""The cache of compiled code: never stale, never another's, and never needed."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCPUCodegen

from bbseg import jit

KERNEL = """
@compiled()
def kernel(x):
    return x + ADDED
"""


@pytest.fixture
def process(tmp_path, monkeypatch):
    """Loads a small package afresh, as another process would. `mark` shows whose code is run."""
    package = tmp_path / "package"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    (package / "kernels.py").write_text(KERNEL)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda: str(tmp_path / "home"))

    def module(name, **names):
        spec = importlib.util.spec_from_file_location(name, package / f"{name}.py")
        loaded = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, loaded)
        vars(loaded).update(names)
        spec.loader.exec_module(loaded)
        return loaded

    def load(mark, processor="one"):
        monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("linux", processor, ""))
        return module("kernels", compiled=module("jit").compiled, ADDED=mark).kernel

    return load


def test_code_is_kept_until_any_file_of_the_package_changes(process, tmp_path):
    (tmp_path / "package/constants.py").write_text("ADDED = 100")
    assert process(100)(1) == process(0)(1) == 101
    (tmp_path / "package/constants.py").write_text("ADDED = 200")
    assert process(200)(1) == process(0)(1) == 201
    assert not list(tmp_path.glob("package/**/*.nb?"))


def late_data(monkeypatch, first, second):
    """Both find the cache empty. The second's index is written last, and the first's code."""
    save = IndexDataCacheFile._save_data
    with monkeypatch.context() as patch:

        def delayed(*args):
            patch.setattr(IndexDataCacheFile, "_save_data", save)
            second()
            save(*args)

        patch.setattr(IndexDataCacheFile, "_load_index", lambda _: {})
        patch.setattr(IndexDataCacheFile, "_save_data", delayed)
        first()


def test_unlike_processors_that_compile_at_once_each_load_their_own_code(process, monkeypatch):
    late_data(monkeypatch, lambda: process(100, "new")(1), lambda: process(200, "old")(1))
    assert process(0, "old")(1) == 201
    assert process(0, "new")(1) == 101


def test_two_types_that_are_compiled_at_once_each_load_their_own_code(process, monkeypatch):
    late_data(monkeypatch, lambda: process(100)(1), lambda: process(200)(0.5))
    kernel = process(0)
    assert (kernel(1), kernel(0.5)) == (101, 200.5)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("left", [b"", bytes(4096)], ids=["empty", "zeros"])
def test_a_file_that_a_power_cut_has_spoilt_is_made_again(process, tmp_path, suffix, left):
    process(100)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(left)
    assert process(200)(1) == process(0)(1) == 201


@pytest.mark.parametrize("fault", ["is no folder", "is open to all", "is a link", "is another's"])
def test_an_unfit_place_is_passed_over_and_none_is_needed(process, tmp_path, monkeypatch, fault):
    def spoil(root):
        if fault == "is open to all":
            root.chmod(0o777)
        elif fault == "is another's":
            status = list(root.lstat())
            status[4], lstat = status[4] + 1, Path.lstat
            foreign = os.stat_result(status)
            monkeypatch.setattr(
                Path, "lstat", lambda path: foreign if path == root else lstat(path)
            )
        else:
            moved = root.rename(root.with_name("moved"))
            root.symlink_to(moved) if fault == "is a link" else root.touch()

    for place, mark in [("cache", 100), ("home", 200)]:
        assert process(mark)(1) == process(0)(1) == mark + 1
        spoil(*(tmp_path / place).iterdir())
    assert (process(300)(1), process(400)(1)) == (301, 401)


def test_a_kernel_runs_on_a_full_disk(process, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert process(100)(1) == 101
    # numba then turns to the package's own folder.
    make, cache = os.makedirs, str(tmp_path / "cache")
    monkeypatch.setattr(
        os, "makedirs", lambda at, **how: (full if cache in at else make)(at, **how)
    )
    assert process(200)(1) == 201
    assert not list(tmp_path.rglob("*.nb?"))


def test_other_libraries_keep_their_own_place(process, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    kernel = process(100)
    assert kernel(1) == 101 and Path(kernel.stats.cache_path).is_relative_to(tmp_path / "home")
    theirs = numba.njit(cache=True)(kernel.py_func)
    assert Path(theirs.stats.cache_path) == tmp_path / "package/__pycache__"


def test_folders_that_are_long_unused_or_too_many_are_removed(process, tmp_path):
    process(100)(1)
    (own,) = tmp_path.glob("cache/*/*")
    (old := own.with_name("old")).mkdir()
    for folder in (own, old):
        os.utime(folder, (0, 0))
    assert process(0)(1) == 101 and not old.exists()
    for number in range(2 * jit.KEPT_FOLDERS):
        own.with_name(str(number)).mkdir()
    assert process(0)(1) == 101 and len(list(own.parent.iterdir())) <= jit.KEPT_FOLDERS + 1
