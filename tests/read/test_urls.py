"""Inputs and results on an S3 server, which the test starts on loopback."""

import shutil
import threading
from pathlib import Path

import fsspec
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from fake_result import bars
from moto.server import DomainDispatcherApplication, create_backend_app
from stack_files import STACK, assert_reads, opened, write_imagej, write_lif, write_ome_zarr
from werkzeug import Request, Response
from werkzeug.serving import make_server

from bbseg import BbsegError, open_result, segment
from bbseg.files import objects
from bbseg.files.folder import Folder
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Simulation
from bbseg.store.layout import NEURONS

SMALL = STACK[:, :2]


def fussy(store):
    """Buckets named old-* take no checksum but MD5, and demand that to delete many objects."""

    @Request.application
    def answer(request):
        newer = any("checksum" in name.lower() for name, _ in request.headers)
        lacking = "delete" in request.args and "Content-MD5" not in request.headers
        if request.path.startswith("/old-") and (newer or lacking):
            request.get_data()
            code = "MissingContentMD5" if lacking else "InvalidArgument"
            return Response(f"<Error><Code>{code}</Code></Error>", 400)
        return store

    return answer


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bucket")
    write_imagej(folder / "plain.tif")
    write_imagej(folder / "packed.tif", compression="zlib")
    write_ome_zarr(folder / "a.ome.zarr")
    Path(shutil.make_archive(folder / "a", "zip", folder / "a.ome.zarr")).rename(folder / "a.ozx")
    write_lif(folder / "a.lif")
    np.save(folder / "a.npy", STACK)
    with h5py.File(folder / "a.h5", "w") as file:
        file["volumes/stack"] = STACK
    (folder / "a.czi").write_bytes(b"ZISRAWFILE")
    (folder / "slices").mkdir()
    for c, z in np.ndindex(SMALL.shape[:2]):
        tifffile.imwrite(folder / f"slices/z{z}_c{c}.tif", SMALL[c, z])
    store = fussy(DomainDispatcherApplication(create_backend_app))
    server = make_server("127.0.0.1", 0, store, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.port}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        options = {"endpoint_url": endpoint, "key": "test", "secret": "test"}
        patch.setitem(fsspec.config.conf, "s3", options)
        system = fsspec.filesystem("s3")
        system.mkdir("inputs")
        system.put(f"{folder}/", "inputs", recursive=True)
        yield "s3://inputs"
    server.shutdown()


@pytest.mark.parametrize(
    "name",
    ["plain.tif", "packed.tif", "a.ome.zarr", "a.lif", "a.npy", "a.h5/volumes/stack", "a.ozx"],
)
def test_files_and_stores(bucket, name):
    assert assert_reads(f"{bucket}/{name}").paths[0].startswith("s3://inputs/")


@pytest.mark.parametrize("name", ["slices", "slices/z*.tif"])
def test_folders_and_patterns(bucket, name):
    assert_reads(f"{bucket}/{name}", SMALL)


def test_a_replaced_object_has_a_new_identity(bucket):
    identities = []
    for data in (STACK, STACK[::-1]):
        with fsspec.open(f"{bucket}/changing.npy", "wb") as file:
            np.save(file, data)
        identities.append(assert_reads(f"{bucket}/changing.npy", data).identity)
    assert identities[0] != identities[1]


def test_what_cannot_be_read_says_why(bucket):
    problems = {f"{bucket}/b.tif": "does not exist", f"{bucket}/a.czi": "to a disk"}
    for url, message in (problems | {"sss://inputs/a.tif": "Protocol not known"}).items():
        with pytest.raises(BbsegError, match=message):
            opened(url)


@pytest.mark.parametrize("name", ["run[1]", "run?", "run*", "run1::a", "run"])
def test_writing_and_deleting_touch_only_the_name_that_is_given(bucket, name):
    neighbour, folder = Folder.at(f"{bucket}/run1"), Folder.at(f"{bucket}/{name}")
    for each in (neighbour, folder):
        each.create_array("a", (2, 2, 4), "u4", (2, 2, 2))
        each.writable_array("a")[...] = 1
        each.write_bytes("note", b"mine")
    before = neighbour.sizes()
    folder.writable_array("a")[..., :2] = 0  # the Zarr library deletes a shard that is empty
    assert folder.array("a")[...].sum() == 8 and "a/c/0/0/0" not in folder.sizes()
    folder.create_array("a", (2, 2, 4), "u4", (2, 2, 2))
    folder.remove("note")
    assert list(folder.sizes()) == ["a/zarr.json"]
    folder.remove()
    assert not folder.exists() and neighbour.sizes() == before and len(before) == 4


@pytest.mark.parametrize("protocol", ["s3", "s3a"])
@pytest.mark.usefixtures("bucket")
def test_a_store_that_knows_no_checksum_but_md5(protocol, monkeypatch):
    fsspec.filesystem("s3").mkdir(name := f"old-{protocol}")
    monkeypatch.setitem(fsspec.config.conf["s3"], "config_kwargs", {"read_timeout": 77})
    folder = Folder.at(f"{protocol}://{name}/out")
    system, path = objects.locate(folder.url)
    assert system.s3.meta.config.read_timeout == 77
    folder.create_array("a", (2, 2, 4), "u4", (2, 2, 2))
    folder.writable_array("a")[...] = 1
    system.pipe_file(f"{path}/parts", bytes(11 * 2**20), chunksize=5 * 2**20)
    system.call_s3("put_object", Bucket=name, Key="out/folder/")
    assert folder.array("a")[...].sum() == 16 and folder.read_bytes("parts", -2) == bytes(2)
    folder.remove("a")
    assert list(folder.sizes()) == ["parts"]
    folder.remove()
    assert not folder.exists()


def test_a_result_that_lacks_an_object_is_repaired(bucket, tmp_path):
    local, copy = bars(tmp_path / "r", block=(32, 64, 96)).root, Folder.at(f"{bucket}/copy [1]")
    local.remove("bbseg/work")
    for name in set(local.sizes()) - {"labels/neurons/0/c/0/0/0"}:
        copy.write_bytes(name, local.read_bytes(name))
    open_result(copy.url)
    np.testing.assert_array_equal(copy.array(NEURONS)[...], local.array(NEURONS)[...])


@pytest.mark.usefixtures("labels_only")
def test_an_input_on_s3_is_segmented_and_traced_where_it_lies(bucket, tmp_path):
    image = simulate(Simulation(shape=(16, 64, 64), neurons=2, channels=3, foreground=0.02)).image
    zarr.create_array(tmp_path / "in", data=image, dimension_names=list("czyx"))
    fsspec.filesystem("s3").put(f"{tmp_path}/in/", "inputs/tissue.zarr", recursive=True)
    there = segment(f"{bucket}/tissue.zarr", tmp_path / "there", copy_input=False)
    here = segment(tmp_path / "in", tmp_path / "here")
    assert np.asarray(here.neurons).any() and not (tmp_path / "there/0").exists()
    np.testing.assert_array_equal(there.neurons, here.neurons)
    np.testing.assert_array_equal(there.skeletons()[1].points, here.skeletons()[1].points)
