"""The cache of compiled code, when several processes fill it at once."""

import importlib.util
import sys

import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCPUCodegen

from bbseg import jit_cache

SOURCE = """
from bbseg.jit import compiled

@compiled()
def kernel(x):
    return x + ADDED + {}
"""


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Loads the kernel afresh, as another process would. `mark` shows whose code is run."""

    def load(processor, mark, constant=0):
        path = tmp_path / "kernels.py"
        if not path.exists() or path.read_text() != SOURCE.format(constant):
            path.write_text(SOURCE.format(constant))
        spec = importlib.util.spec_from_file_location("kernels", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernels", module)
        spec.loader.exec_module(module)
        module.ADDED = mark
        monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("linux", processor, ""))
        return module.kernel

    return load


def before_next(monkeypatch, step, action):
    """Let another process do `action` just before this one takes a step of saving its code."""
    original = getattr(IndexDataCacheFile, step)

    def delayed(*args):
        monkeypatch.setattr(IndexDataCacheFile, step, original)
        action()
        original(*args)

    monkeypatch.setattr(IndexDataCacheFile, step, delayed)


def late_data(monkeypatch, first, second):
    """Both find the cache empty. The second's index is written last, and the first's code."""
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_load_index", lambda _: {})
        before_next(patch, "_save_data", second)
        first()


def test_unlike_processors_that_compile_at_once_each_load_their_own_code(node, monkeypatch):
    late_data(monkeypatch, lambda: node("new", 100)(1), lambda: node("old", 200)(1))
    assert node("old", 0)(1) == 201
    assert node("new", 0)(1) == 101


def test_two_types_that_are_compiled_at_once_each_load_their_own_code(node, monkeypatch):
    late_data(monkeypatch, lambda: node("one", 100)(1), lambda: node("one", 200)(0.5))
    assert node("one", 0)(0.5) == 200.5
    assert node("one", 0)(1) == 101


def test_code_of_an_older_source_is_not_loaded_while_the_new_is_saved(node, monkeypatch):
    seen = []
    assert node("one", 0, constant=5)(1) == 6
    before_next(monkeypatch, "_save_data", lambda: seen.append(node("one", 0, constant=70)(1)))
    assert node("one", 0, constant=70)(1) == 71
    assert seen == [71]


@pytest.mark.parametrize("change", ["is gone", "takes other arguments"])
def test_a_kernel_runs_if_what_its_cache_builds_on_has_changed(change, node, monkeypatch):
    if change == "is gone":
        monkeypatch.setitem(sys.modules, "bbseg.jit_cache", None)
    else:
        monkeypatch.setattr(jit_cache, "IndexDataCacheFile", lambda: None)
    assert node("one", 40)(2) == 42
