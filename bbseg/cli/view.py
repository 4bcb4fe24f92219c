"""`bbseg view`."""

import os
import sys
from importlib.util import find_spec

from bbseg.errors import BbsegError

SCREENS = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


def view(result: str, /) -> None:
    """Look at a result in napari, and proofread it by clicking.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    """
    from bbseg.io.store import open_store

    store = open_store(result)
    if not (find_spec("napari") and any(map(find_spec, ("PySide6", "PyQt6", "PyQt5")))):
        raise BbsegError(
            'The viewer is an extra. In bbseg\'s folder, install it with: pip install ".[napari]"'
        )
    # Qt would abort the process.
    if sys.platform == "linux" and not any(map(os.environ.get, SCREENS)):
        raise BbsegError(
            "There is no screen to show a window on. View the result from a desktop, or open its "
            "report.html."
        )
    from bbseg.viewer import opening

    opening.view(store)
