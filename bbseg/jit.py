"""How every hot loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` that is serial, cached, and frees the GIL so that workers stay responsive."""

    def decorate(function: Callable[..., Any]) -> Any:
        jit = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **jit)(function)
        except RuntimeError:  # neither the install nor the home folder is writable
            return numba.njit(**jit)(function)

    return decorate
