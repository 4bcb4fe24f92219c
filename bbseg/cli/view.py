"""`bbseg view`."""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from bbseg.errors import BbsegError

SCREENS = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
BINDINGS = ("PySide6", "PyQt6", "PyQt5")
# Debian names a library's package after it, but for these.
PACKAGES = {"libglib-2.0.so.0": "libglib2.0-0", "libgthread-2.0.so.0": "libglib2.0-0"}


def view(result: str, /) -> None:
    """Look at a result in napari, and proofread it by clicking.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    """
    from bbseg.proofreading.opening import open_whole

    store = open_whole(result)
    if not (find_spec("napari") and any(map(find_spec, BINDINGS))):
        raise BbsegError(
            'The viewer is an extra. In bbseg\'s folder, install it with: pip install ".[napari]"'
        )
    # Qt would abort the process.
    if sys.platform == "linux" and not any(map(os.environ.get, SCREENS)):
        raise BbsegError(
            "There is no screen to show a window on. View the result from a desktop, or open its "
            "report.html."
        )
    if missing := _missing_libraries():
        packages = " ".join(dict.fromkeys(map(_package, missing)))
        raise BbsegError(
            f"A window needs system libraries that are missing: {', '.join(missing)}. On Debian or "
            f"Ubuntu, install them with: sudo apt-get install {packages}"
        )
    from bbseg.viewer import opening

    opening.view(store)


def _missing_libraries() -> list[str]:
    """Those that Qt needs to draw on an X server. It would abort without naming them."""
    platform = os.environ.get("QT_QPA_PLATFORM") or os.environ.get("WAYLAND_DISPLAY") or "xcb"
    binding = next(filter(None, map(find_spec, BINDINGS)))
    plugins = sorted(Path(binding.origin or "").parent.glob("Qt*/plugins/platforms/libqxcb.so"))
    if not (platform == "xcb" and plugins and (ldd := shutil.which("ldd"))):
        return []
    listed = subprocess.run([ldd, plugins[0]], capture_output=True, text=True, errors="replace")
    return sorted(set(re.findall(r"(\S+) => not found", listed.stdout)))


def _package(library: str) -> str:
    """libxcb-icccm.so.4 is in libxcb-icccm4, and libX11.so.6 in libx11-6."""
    name, _, version = library.lower().partition(".so.")
    return PACKAGES.get(library, f"{name}{'-' * name[-1].isdigit()}{version}")
