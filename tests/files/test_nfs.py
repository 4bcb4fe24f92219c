"""An NFS client believes "no such file" for a while, though another has made the file since."""

import errno
import io
import os
from pathlib import Path

import numpy as np
import pytest

from bbseg.files.folder import Folder


@pytest.fixture
def share(tmp_path, monkeypatch):
    """It believes that until it lists the folder. Files that are made here are another's."""
    absent, lstat = set(), os.lstat

    def cached(function):
        def call(path, *args, **options):
            if str(path).startswith(f"{tmp_path}/") and not {"wb"} & set(args):
                for place in (*Path(path).parents[::-1], Path(path)):
                    try:
                        lstat(place)
                    except FileNotFoundError:
                        absent.add(place)
                    if place in absent:
                        raise FileNotFoundError(errno.ENOENT, "No such file", str(path))
            if function.__name__ == "listdir":
                absent.difference_update([each for each in absent if each.parent == Path(path)])
            return function(path, *args, **options)

        return call

    for module, name in ((os, "stat"), (os, "listdir"), (io, "open")):
        monkeypatch.setattr(module, name, cached(getattr(module, name)))
    return Folder(str(tmp_path))


@pytest.mark.parametrize(
    "look",
    [
        lambda folder: folder.exists("a/b/c"),
        lambda folder: (folder / "a/b").names(),
        lambda folder: (folder / "a").sizes(),
    ],
)
def test_a_file_is_seen_once_it_is_there(share, look):
    assert not look(share)
    share.write_bytes("a/b/c", b"new")
    assert look(share)


def test_a_shard_that_is_there_now_does_not_read_as_empty(share):
    share.create_array("labels", (4, 4, 4), np.uint32, (4, 4, 4))
    assert not share.shards("labels")[...].any()
    share.writable_array("labels")[...] = 1
    assert share.shards("labels")[...].all() and share.array("labels")[...].all()
