"""Opening a result in napari: by `bbseg view`, or by dropping it on the window."""

import signal
from collections.abc import Callable
from pathlib import Path

import napari
from napari.qt import get_qapp
from qtpy.QtCore import QTimer

from bbseg.files.folder import Folder
from bbseg.proofreading.opening import open_whole
from bbseg.store.header import read_record
from bbseg.store.layout import Store
from bbseg.viewer.source import LayerData, Source

SIGNAL_CHECK_MS = 200


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """napari's question whether this plugin can read `path`."""
    return _read if isinstance(path, str | Path) and read_record(Folder.at(path)) else None


def _read(path: str) -> list[LayerData]:
    viewer = napari.current_viewer()
    layers = Source(open_whole(path), viewer).layers()
    if viewer:
        QTimer.singleShot(0, lambda: viewer.window.add_plugin_dock_widget("bbseg", "Proofread"))
    return layers


def show(viewer: napari.Viewer, store: Store) -> None:
    """Add a result's layers, and the panel that proofreads it."""
    for data, options, kind in Source(store, viewer).layers():
        getattr(viewer, f"add_{kind}")(data, **options)
    viewer.window.add_plugin_dock_widget("bbseg", "Proofread")


def view(store: Store) -> None:
    """Returns when the window is closed. Ctrl-C and SIGTERM close it, and are then raised.

    An exception in the midst of Qt's event loop would end the process while its threads and its
    canvas are still at work, which crashes it.
    """
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        viewer = napari.Viewer(title=f"bbseg: {store.root.url}")
        show(viewer, store)
        watch = QTimer(interval=SIGNAL_CHECK_MS)
        watch.timeout.connect(lambda: received and get_qapp().exit())
        watch.start()
        napari.run()
        watch.stop()
        if received:
            viewer.close()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        raise KeyboardInterrupt
