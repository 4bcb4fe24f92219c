"""A cache of compiled code that several nodes can share. It builds on private parts of numba."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


class SharedCache(FunctionCache):
    """numba's cache, made safe for processes that fill it at the same time.

    numba numbers a function's compiled variants as they come, with no lock. Two nodes can take
    the same number, and one then loads code that is meant for the other's processor or types.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = self._impl.locator.get_source_stamp()
        self._cache_file: Any = _Variants(self.cache_path, self._impl.filename_base, source)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):  # the code is then compiled anew
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Variants:
    """Files of its own for each variant, named after all that its code depends on."""

    def __init__(self, folder: str, name: str, source: Any) -> None:
        self.folder, self.name, self.source = folder, name, source

    def load(self, key: tuple) -> Any:
        return self._files(key).load(key)

    def save(self, key: tuple, code: Any) -> None:
        self._files(key).save(key, code)

    def _files(self, key: tuple) -> IndexDataCacheFile:
        # numba's key holds the argument types, and the processor with its features.
        variant = hashlib.sha256(repr((key, self.source, numba.__version__)).encode()).hexdigest()
        return IndexDataCacheFile(self.folder, f"{self.name}.{variant[:16]}", self.source)
