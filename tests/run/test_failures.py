"""The real pipeline in real processes: the same labels on any cluster and after any failure."""

import os
import resource
import shutil
import signal
import sys
import textwrap
from pathlib import Path

import boto3
import numpy as np
import psutil
import pytest
from runs import (
    DEPLOY,
    Saboteur,
    alive,
    background,
    ending,
    free_port,
    labels,
    listening,
    segment,
    started,
    validate,
    wait_until,
    write_stack,
)

from bbseg import BbsegError, open_result
from bbseg.files.folder import Folder
from bbseg.run import pipeline
from bbseg.run.verification import verify
from bbseg.store.edit_log import Log
from bbseg.store.layout import open_store

STAGES = ["copy", *(stage.name for stage in pipeline.STAGES), "pyramids", "report"]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return write_stack(tmp_path_factory.mktemp("input") / "stack.tif")


@pytest.fixture(scope="module")
def expected(stack):
    out = stack.with_name("undisturbed.ome.zarr")
    text = segment(stack, out, "--workers", "1")
    validate(out)
    found = labels(out)
    assert f"Found {found[0].max()} neuron" in text and found[1].max() >= 3
    return found


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.ome.zarr"


def assert_unfinished(out):
    with pytest.raises(BbsegError, match="unfinished"):
        labels(out)
    assert not list(out.glob("labels/zarr.json")) + list(out.glob("labels/*/zarr.json"))


def test_a_worker_killed_in_every_stage_changes_nothing(stack, expected, out, tmp_path):
    saboteur = Saboteur(tmp_path, out)
    segment(stack, out, "--workers", "3", env=saboteur.killing())
    assert [stage for stage in STAGES if saboteur.struck(stage)] == STAGES
    assert saboteur.struck("spectral")
    assert np.array_equal(labels(out), expected)


def test_a_driver_killed_in_every_stage_resumes_from_its_blocks(stack, expected, out, tmp_path):
    saboteur, written = Saboteur(tmp_path, out), {}
    for stage in STAGES:
        with started(stack, out, "--workers", "1", env=saboteur.holding(stage)) as process:
            saboteur.wait_for(stage, process)
            workers = psutil.Process(process.pid).children(recursive=True)
            process.kill()
            wait_until(lambda workers=workers: not alive(workers), 20)
        assert_unfinished(out)
        marks = [*out.glob("bbseg/work/copy/**/*.npz"), *out.glob("bbseg/work/denoise/**/*.npz")]
        # Their stages remove these once they are complete.
        marks = [mark for mark in marks if not {"maxima", "found"} & set(mark.parts)]
        written = {mark: mark.stat().st_mtime_ns for mark in marks} | written
    assert "Resuming" in segment(stack, out)
    assert written and {mark: mark.stat().st_mtime_ns for mark in written} == written
    assert np.array_equal(labels(out), expected)
    assert not list(out.rglob("*.partial"))
    validate(out)


def test_a_new_count_does_not_denoise_again(stack, expected, out):
    shutil.copytree(stack.with_name("undisturbed.ome.zarr"), out)
    text = segment(stack, out, "--neurons", "2")
    assert "cluster: done" in text and "merge: done" not in text and "denoise: done" not in text
    assert labels(out)[0].max() == 2 and (labels(out)[1] > 0).sum() > (expected[1] > 0).sum() / 2


def test_a_driver_killed_at_each_write_of_an_edit_loses_nothing(stack, expected, tmp_path):
    code = """
        import itertools, os, shutil, signal, sys
        from bbseg import open_result

        def replace(*paths, plain=os.replace):
            plain(*paths)
            if next(writes) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)

        for fatal in itertools.count():
            out = shutil.copytree(sys.argv[1], f"{sys.argv[2]}/killed-{fatal}")
            if not os.fork():
                os.replace, writes = replace, itertools.count()
                open_result(out).remove(1)
                os._exit(0)
            if (ended := os.waitstatus_to_exitcode(os.wait()[1])) != -signal.SIGKILL:
                sys.exit(ended)
    """
    plain = stack.with_name("undisturbed.ome.zarr")
    command = sys.executable, "-c", textwrap.dedent(code), plain, tmp_path
    with background(*command, stderr=None) as process:
        assert process.wait(600) == 0
    made = []
    for out in tmp_path.glob("killed-*"):
        neurons = np.asarray(open_result(out).neurons)
        made.append(len(Log.read(Folder.at(out)).entries))
        assert np.array_equal(neurons, expected[0] * (expected[0] != made[-1]))
        assert not verify(open_store(out))
    assert made.count(0) > 3 and made.count(1) > 3


def test_a_full_disk_is_named_and_the_run_resumes(stack, expected, out):
    def limit_files():  # writes fail part-way, as on a full disk, and no privilege is needed
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    assert "disk is full" in segment(stack, out, code=1, preexec_fn=limit_files)
    assert_unfinished(out)
    segment(stack, out)
    assert np.array_equal(labels(out), expected)


def test_a_second_run_is_refused_and_ctrl_c_leaves_no_worker(stack, out, tmp_path):
    saboteur = Saboteur(tmp_path, out)
    with started(stack, out, "--workers", "2", env=saboteur.holding("denoise")) as process:
        saboteur.wait_for("denoise", process)
        driver = psutil.Process(process.pid)
        family = [driver, *driver.children(recursive=True)]
        addresses = {c.laddr.ip for member in family for c in member.net_connections()}
        assert addresses == {"127.0.0.1"}
        assert f"process {process.pid}" in segment(stack, out, "--overwrite", code=1)
        os.killpg(process.pid, signal.SIGINT)
        assert ending(process, 130).splitlines()[-1] == "bbseg: interrupted."
        wait_until(lambda: not alive(family), 20)
    assert_unfinished(out)
    assert not list(out.glob("bbseg/locks/*"))


def test_an_unguarded_script_gives_the_same_labels(stack, expected, out, tmp_path):
    script = tmp_path / "script.py"
    code = """
        import sys, bbseg, tifffile
        image = tifffile.imread(sys.argv[1])
        bbseg.segment(
            image, sys.argv[2], axes="ZCYX", voxel_size=[0.5] * 3, block=(16, 48, 48), workers=3
        )
    """
    script.write_text(textwrap.dedent(code))
    threads = {"OMP_NUM_THREADS": "4", "OPENBLAS_NUM_THREADS": "4"}
    with background(sys.executable, script, stack, out, env=threads, stderr=None) as process:
        assert process.wait(600) == 0
    assert np.array_equal(labels(out), expected)


def test_the_tls_recipe_gives_the_same_labels_and_keeps_others_out(stack, expected, out, tmp_path):
    recipe, keys, port = DEPLOY / "tls-cluster.sh", tmp_path / "Ada's keys", free_port()
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for folder in (keys, tmp_path / "other"):
        with background(recipe, "keys", folder) as process:
            assert process.wait() == 0
    address, flags = f"127.0.0.1:{port}", ["--scheduler", f"tls://127.0.0.1:{port}"]
    with (
        background(recipe, "scheduler", keys, address, env=path) as scheduler,
        background(recipe, "workers", keys, address, "--host=127.0.0.1", "--nworkers=1", env=path),
    ):
        wait_until(lambda: listening(scheduler, port))
        stranger = {"DASK_CONFIG": str(tmp_path / "other")}
        assert "Cannot reach" in segment(stack, out, *flags, env=stranger, code=1)
        assert not out.exists()
        segment(stack, out, *flags, env={"DASK_CONFIG": str(keys)})
    assert np.array_equal(labels(out), expected)


def test_input_and_output_on_s3(stack, expected, monkeypatch):
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with background(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port) as server:
        wait_until(lambda: listening(server, port))
        s3 = boto3.Session().client("s3", endpoint_url=endpoint)
        s3.create_bucket(Bucket="lab")
        s3.upload_file(str(stack), "lab", "stack.tif")
        source, result = "s3://lab/stack.tif", "s3://lab/out.ome.zarr"
        segment(source, result, "--drop-intermediates")
        assert np.array_equal(labels(result), expected)
        keys = " ".join(entry["Key"] for entry in s3.list_objects_v2(Bucket="lab")["Contents"])
        assert "/report.html" in keys and "/work/denoise" not in keys and "/locks" not in keys
        assert "Cannot write" in segment(source, "s3://no-such-bucket/out.ome.zarr", code=1)
