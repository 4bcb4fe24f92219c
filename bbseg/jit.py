"""How every hot loop is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` that is serial, cached, and frees the GIL so that workers stay responsive."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        # If no folder is writable, or numba's private parts have changed, each process compiles
        # for itself. That is slow, but safe, which numba's own cache is not between nodes.
        with suppress(Exception):
            from bbseg.jit_cache import SharedCache

            kernel._cache = SharedCache(function)
        return kernel

    return decorate
