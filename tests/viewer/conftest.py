"""A real napari window on a virtual screen of its own."""

import os
import shutil
import subprocess

import pytest


@pytest.fixture(scope="session")
def screen(tmp_path_factory):
    xvfb = shutil.which("Xvfb") or pytest.skip("Xvfb is not installed")
    command = [xvfb, "-displayfd", "1", "-screen", "0", "1400x1000x24", "-nolisten", "tcp"]
    # It ends with its last client, which is this process. Qt would abort if it ended sooner.
    server = subprocess.Popen(
        [*command, "-terminate"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    home = str(tmp_path_factory.mktemp("napari"))
    os.environ |= {"DISPLAY": f":{int(server.stdout.readline())}", "QT_QPA_PLATFORM": "xcb"}
    os.environ["NAPARI_CONFIG"] = f"{home}/settings.yaml"


@pytest.fixture(scope="session")
def qapp(screen):  # noqa: ARG001
    from napari.qt import get_qapp

    return get_qapp()


@pytest.fixture
def viewer(qtbot):
    import napari

    viewer = napari.Viewer()
    window = viewer.window._qt_window
    window.resize(1350, 950)
    with qtbot.waitActive(window):
        window.activateWindow()
    yield viewer
    viewer.close()
