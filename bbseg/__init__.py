"""Segment individual neurons in 3-D multichannel (Brainbow) microscope stacks.

The names in `__all__` are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bbseg.errors import BbsegError

if TYPE_CHECKING:
    from bbseg.api import restore, segment
    from bbseg.light.denoising.denoise import denoise
    from bbseg.proofreading.questions.question import Question
    from bbseg.result import Result, open_result

__version__ = "4.0.0"
__all__ = ["BbsegError", "Question", "Result", "denoise", "open_result", "restore", "segment"]

# Imported on first use, so that `bbseg --help` does not wait for Dask and numba.
_HOMES = {
    "segment": "bbseg.api",
    "restore": "bbseg.api",
    "denoise": "bbseg.light.denoising.denoise",
    "Question": "bbseg.proofreading.questions.question",
    "Result": "bbseg.result",
    "open_result": "bbseg.result",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bbseg' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
