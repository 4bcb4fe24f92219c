"""Telling readers of the labels and of the report that an edit has yet to reach them."""

import html
import uuid
from shlex import quote

import numpy as np

from bbseg.errors import DamagedError
from bbseg.files.folder import Table
from bbseg.store import ome
from bbseg.store.edit_log import UNPAINTED
from bbseg.store.layout import REPORT, Store

NOTICE = '<p class="warning" id="outdated">'


def flag_report(store: Store) -> None:
    if store.root.exists(REPORT) and NOTICE.encode() not in (page := store.root.read_bytes(REPORT)):
        command = html.escape(f"bbseg report {quote(store.root.url)}")
        text = f"This page does not show the latest edits. <code>{command}</code> draws it anew."
        notice = f"<body>\n{NOTICE}{text}</p>".encode(errors="replace")
        store.root.write_bytes(REPORT, page.replace(b"<body>", notice, 1))


def report_is_stale(store: Store) -> bool:
    return not store.root.exists(REPORT) or NOTICE.encode() in store.root.read_bytes(REPORT)


def flag_labels(store: Store, rows: Table, voxels: np.ndarray) -> None:
    """Note where these supervoxels and voxels lie, and keep other programs from the labels."""
    if (filled := rows["voxels"] > 0).any() or len(voxels):
        corners = {"start": voxels, "stop": voxels + 1}
        boxes = {name: np.vstack([rows[name][filled], corners[name]]) for name in corners}
        (store.root / UNPAINTED).write_table(uuid.uuid4().hex, boxes)
        reason = "An edit is being written, or was interrupted. Any bbseg command completes it."
        ome.write_group(store.root / "labels/neurons", {"bbseg": {"unfinished": reason}})


def unpainted(store: Store) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names of the notes, and the corners of all their boxes."""
    folder, none = store.root / UNPAINTED, [np.empty((0, 3), np.int64)]
    names = [name for name in folder.names() if name.endswith(".npz")]
    try:
        notes = [folder.read_table(name.removesuffix(".npz")) for name in names]
    except DamagedError:
        notes = [{"start": np.zeros((1, 3), int), "stop": np.array([store.geometry.shape])}]
    start, stop = (np.concatenate(none + [n[end] for n in notes]) for end in ("start", "stop"))
    return names, start, stop


def painted(store: Store, names: list[str]) -> None:
    if unpainted(store)[0] == names:
        ome.write_label_colours(store, store.supervoxels().checked_ids())
    for name in names:
        (store.root / UNPAINTED).remove(name)
