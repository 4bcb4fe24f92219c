"""Web servers and disks that fail, for a moment or for good. The server is on loopback."""

import errno
import functools
import http.server
import re
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from failing_disk import Disk, stops
from stack_files import (
    BRIGHT,
    STACK,
    WHOLE,
    assert_reads,
    opened,
    write_bigdataviewer,
    write_imagej,
    write_imaris,
    write_ome_set,
    write_ome_zarr,
)

from bbseg.errors import BbsegError
from bbseg.files import retries
from bbseg.read.images import remote, tiff_pixels


class Files(http.server.SimpleHTTPRequestHandler):
    """Serves ranges of files, and lists no folders."""

    def do_HEAD(self):
        self.answer()

    def do_GET(self):
        self.wfile.write(self.answer())

    def answer(self):
        server, path = self.server, Path(self.translate_path(self.path))
        server.requests.append((self.command, self.path))
        status = server.fault(self) or (200 if path.is_file() else server.absent)
        data = path.read_bytes() if status == 200 else b""
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        partial = status == 200 and wanted and server.ranges
        self.send_response(206 if partial else status)
        if partial:
            start, stop = int(wanted[1]), min(int(wanted[2]) + 1, len(data))
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(data)}")
            data = data[start:stop]
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return data

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(retries, "WAITS_S", (0, 0, 0))


@pytest.fixture
def server(tmp_path):
    handler = functools.partial(Files, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.requests, server.fault, server.absent, server.ranges = [], lambda _: None, 404, True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("absent", [404, 403])
@pytest.mark.parametrize(("version", "listed"), [("0.4", False), ("0.4", True), ("0.5", True)])
def test_a_bioformats2raw_store_where_no_folder_is_listed(
    tmp_path, server, absent, version, listed
):
    server.absent = absent
    root = zarr.open_group(tmp_path / "a.zarr", zarr_format=3 if version == "0.5" else 2)

    def describe(group, values):
        group.attrs.update({"ome": values} if version == "0.5" else values)

    describe(root, {"bioformats2raw.layout": 3})
    names = ["left", "right"] if listed else ["0", "1"]
    if listed:
        describe(root.create_group("OME"), {"series": names})
    for name in names:
        write_ome_zarr(tmp_path / "a.zarr" / name, version)
    with pytest.raises(BbsegError, match="holds 2 images"):
        opened(f"{server.url}/a.zarr")
    assert assert_reads(f"{server.url}/a.zarr", scene=1).voxel_size_um == (2, 0.5, 0.5)
    root.attrs.clear()
    with pytest.raises(BbsegError, match="the server does not list"):
        opened(f"{server.url}/a.zarr")


WRITERS = {
    "a.tif": lambda path: write_imagej(path, compression="zlib"),
    "a.ims": write_imaris,
    "a.ome.zarr": write_ome_zarr,
    "set/part1.ome.tif": lambda path: write_ome_set(path.parent, companion=True),
    "a.xml": lambda path: write_bigdataviewer(path.parent, "n5"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_server_that_fails_each_request_at_first(tmp_path, server, name):
    WRITERS[name](tmp_path / name)
    failed = set()

    def every_other(request):
        key = request.command, request.path, request.headers.get("Range")
        failed.symmetric_difference_update([key])
        return 503 if key in failed else None

    server.fault = every_other
    stack = assert_reads(f"{server.url}/{name}", BRIGHT if name == "a.xml" else STACK)
    server.fault = lambda _: 503
    for attempt in (lambda: stack.read(WHOLE), lambda: opened(f"{server.url}/{name}")):
        with pytest.raises(BbsegError, match=r"failed 4 times in a row \(HTTP 503\)"):
            attempt()


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_remote_tiff_takes_few_requests_at_once(tmp_path, server, monkeypatch, compression):
    data = np.random.default_rng(0).integers(0, 2**16, (1, 40, 384, 384), np.uint16)  # 45 × 256 KiB
    write_imagej(tmp_path / "a.tif", data[0], "ZYX", compression=compression, rowsperstrip=16)
    stack = opened(f"{server.url}/a.tif")
    np.testing.assert_array_equal(stack.read(WHOLE), data)
    assert sum(command == "GET" for command, _ in server.requests) < 30
    # Each request now waits for another, so reading one after the other would fail.
    monkeypatch.setattr(remote, "_REQUEST_BYTES", 2**20)
    arrived, together = threading.Semaphore(0), threading.Event()

    def wait_for_company(request):
        if request.command == "GET":
            together.set() if arrived.acquire(blocking=False) else arrived.release()
            return None if together.wait(20) else 400

    server.fault = wait_for_company
    np.testing.assert_array_equal(stack.read(WHOLE), data)


def test_servers_that_cannot_serve(tmp_path, server, monkeypatch):
    write_imagej(tmp_path / "a.tif")
    server.ranges = False
    assert_reads(f"{server.url}/a.tif")
    monkeypatch.setattr(remote, "_REQUEST_BYTES", 2**16)
    with pytest.raises(BbsegError, match="does not send parts"):
        assert_reads(f"{server.url}/a.tif")
    with pytest.raises(BbsegError, match="does not exist"):
        opened(f"{server.url}/b.tif")
    with socket.socket() as unanswered, pytest.raises(BbsegError, match="Cannot reach"):
        unanswered.bind(("127.0.0.1", 0))
        opened(f"http://127.0.0.1:{unanswered.getsockname()[1]}/a.tif")


def write_channel_folders(folder):
    for c, z in np.ndindex(2, 2):
        (folder / f"ch{c}").mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / f"ch{c}/z{z}.tif", STACK[c, z])


@pytest.mark.parametrize("name", [*WRITERS, "slices", "slices/ch*/*.tif", "slices/**/z*.tif"])
def test_each_call_to_a_disk_fails_once_and_then_for_good(tmp_path, name):
    WRITERS.get(name, lambda _: write_channel_folders(tmp_path / "slices"))(tmp_path / name)
    identity, expected = opened(tmp_path / name).identity, BRIGHT if name == "a.xml" else STACK
    expected = expected if name in WRITERS else expected[:2, :2]

    def read():
        stack = opened(tmp_path / name)
        assert stack.identity == identity and np.array_equal(stack.read(WHOLE), expected)

    with Disk(tmp_path).failing():
        read()
    assert stops(Disk(tmp_path, lasting=True), read) > 5


def fail_reads(monkeypatch, error, when):
    """Make tifffile's reads fail if `when(count)`. It catches some of these, and only logs them."""
    read, count = tifffile.FileHandle.read, iter(range(10**9))

    def failing(*arguments):
        if when(next(count)):
            raise error
        return read(*arguments)

    monkeypatch.setattr(tifffile.FileHandle, "read", failing)


def test_a_stale_handle_at_any_read_is_retried(tmp_path, monkeypatch):
    for failing in range(0, 150, 3):
        path = tmp_path / f"{failing}.tif"
        tifffile.imwrite(
            path,
            STACK[0],
            compression="zlib",
            metadata=None,
            resolution=(2e4, 2e4),
            resolutionunit="centimeter",
        )
        with monkeypatch.context() as patch:
            fail_reads(patch, OSError(errno.ESTALE, "Stale file handle"), failing.__eq__)
            assert assert_reads(path, STACK[:1]).voxel_size_um == (0.5, 0.5, 0.5)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(errno.ESTALE, "Stale file handle"), "failed 4 times.*Stale"),
        (RuntimeError(f"file read failed, errno = {errno.EIO}"), "failed 4 times"),
        (MemoryError("Unable to allocate 9 GiB"), "Out of memory.*9 GiB"),
        (OSError(errno.EMFILE, ""), "Too many open files"),
    ],
)
def test_a_failing_machine_is_not_called_a_corrupt_file(tmp_path, monkeypatch, error, message):
    def fail(*_):
        raise error

    stack = opened(write_imagej(tmp_path / "a.tif", compression="zlib"))
    monkeypatch.setattr(tiff_pixels, "_segments", fail)
    with pytest.raises(BbsegError, match=message) as caught:
        stack.read(WHOLE)
    assert "corrupt" not in str(caught.value)
