"""A disk whose calls fail, for a moment or until the command ends. It works in this process."""

import builtins
import errno
import io
import os
import random
import re
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import bbseg
from bbseg.files import retries

CALLS = ("stat", "lstat", "listdir", "scandir", "statvfs", "open", "mkdir", "replace", "unlink")
PASSING = (errno.ESTALE, errno.EIO, errno.ENOTCONN, errno.EBADF)
PACKAGE = str(Path(bbseg.__file__).parent)


class Disk:
    """Each call below `folder` fails the first time that the code comes to it by some way.

    A `lasting` fault outlasts all tries, up to the end of `with disk.failing()`. The next time, it
    is the next call's turn. Files that the same code visits alike then count as one. A test that
    is slow has only a `share` of those calls fail, unless BBSEG_EVERY_FAULT is set.
    """

    def __init__(self, folder, lasting=False, share=1):
        self.share = 1 if "BBSEG_EVERY_FAULT" in os.environ else share
        self.folder, self.lasting = str(folder), lasting
        self.seen, self.struck, self.random = set(), {}, random.Random(0)

    def meet(self, call, path):
        if not isinstance(path, str | os.PathLike) or not os.fspath(path).startswith(self.folder):
            return
        place = call, re.sub("[0-9a-f]{32}", "", os.fspath(path))
        if not (self.lasting and place in self.struck):
            key = call if self.lasting else place, _way_here()
            if key in self.seen or (self.lasting and self.struck and sys.exception()):
                return
            self.seen.add(key)
            if self.random.random() >= self.share:
                return
            self.struck[place] = self.random.choice(PASSING + (errno.EACCES,) * self.lasting)
        raise OSError(self.struck[place], os.strerror(self.struck[place]), os.fspath(path))

    @contextmanager
    def failing(self):
        def watched(name, function):
            def call(*args, **options):
                self.meet(name, args[0] if args else None)
                return function(*args, **options)

            return call

        def opened(path, mode="r", *args, **options):
            self.meet("open", path)
            if mode not in ("rb", "wb") or not str(path).startswith(self.folder):
                return plain(path, mode, *args, **options)
            file = _File(os.fspath(path), mode)
            file.disk = self
            return io.BufferedReader(file) if mode == "rb" else io.BufferedWriter(file)

        plain, self.struck = open, {}
        with pytest.MonkeyPatch.context() as patch:
            # One write is several calls, each of which may fail in its turn.
            patch.setattr(retries, "WAITS_S", (0,) * (1 if self.lasting else 99))
            for name in CALLS:
                patch.setattr(os, name, watched(name, getattr(os, name)))
            for module in (io, builtins):
                patch.setattr(module, "open", opened)
            yield


def in_turn(disk, command):
    """Repeat `command` until no call is left to fail. Yields after each time that some did."""
    while True:
        try:
            with disk.failing():
                command()
        except bbseg.BbsegError as error:
            assert disk.struck and not re.search("corrupt|damaged|missing|exist", str(error)), error
        if not disk.struck:
            return
        yield


def stops(disk, command):
    """How many times `command` met faults before it ran undisturbed."""
    return sum(1 for _ in in_turn(disk, command))


class _File(io.FileIO):
    def readinto(self, buffer):
        self.disk.meet("read", self.name)
        return super().readinto(buffer)

    def readall(self):
        self.disk.meet("read", self.name)
        return super().readall()

    def write(self, data):
        self.disk.meet("write", self.name)
        return super().write(data)


def _way_here():
    frame, lines = sys._getframe(), []
    while frame := frame.f_back:
        if frame.f_code.co_filename.startswith(PACKAGE):
            lines.append((frame.f_code, frame.f_lineno))
    return tuple(lines)
