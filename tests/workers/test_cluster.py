import errno
import os
import signal
import socket
import sys
import time

import dask
import pytest
from distributed import Client, LocalCluster
from runs import background, free_port, listening, wait_until
from threadpoolctl import threadpool_info

from bbseg import BbsegError
from bbseg.files.folder import Folder
from bbseg.grid import Grid
from bbseg.workers import cluster, local, pauses, progress, runner
from bbseg.workers.checks import Needs
from bbseg.workers.cluster import connect
from bbseg.workers.launch import ONE_THREAD


@pytest.fixture(scope="module")
def outside():
    """A cluster that bbseg did not start, with a worker in another process."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ONE_THREAD:
            patch.setenv(name, "2")
        started = LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            memory_limit="2GiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        )
    with started:
        yield started


def refusal(*choice, **options):
    with pytest.raises(BbsegError) as caught, connect(*choice, **options):
        pass
    return str(caught.value)


def test_conflicting_or_senseless_choices():
    assert "only one" in refusal(2, "tcp://127.0.0.1:1")
    assert "1 or more" in refusal(0)
    assert "smaller --block" in refusal(2, needs=Needs(2**50))


def test_local_workers_fit_cores_and_memory(monkeypatch):
    monkeypatch.setattr(local, "CPU_COUNT", 16)
    monkeypatch.setattr(local, "MEMORY_LIMIT", 8 * 2**30)
    assert [local.worker_count(None, size) for size in (0, 2**30, 2**40)] == [16, 6, 1]


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        assert f"Cannot reach a Dask scheduler at {address}" in refusal(scheduler=address)


def test_a_path_that_the_workers_cannot_see(outside):
    Folder("memory://here").write_bytes("only", b"")
    needs = Needs(paths=(__file__, "memory://here/only"))
    assert "cannot see memory://here/only" in refusal(None, outside.scheduler_address, needs=needs)


def test_a_block_too_large_for_each_thread(outside):
    message = refusal(None, outside.scheduler_address, needs=Needs(3 * 2**29))
    assert "needs about 1.50 GiB" in message and "have 1.00 GiB" in message


def test_a_block_that_would_have_dask_kill_the_worker(outside, capsys):
    for task_mib, warned in [(800, False), (850, True)]:
        with connect(scheduler=outside.scheduler_address, needs=Needs(task_mib * 2**20)):
            assert ("kills these workers at 1.90 GiB" in capsys.readouterr().err) == warned


def test_another_version_on_the_workers(outside, monkeypatch):
    with connect(scheduler=outside.scheduler_address) as run:
        monkeypatch.setattr("bbseg.__version__", "0.0.1")
        with pytest.raises(BbsegError, match=r"0\.0\.1"):
            run.call(abs, -1)
    assert "but this is bbseg 0.0.1" in refusal(scheduler=outside.scheduler_address)


def test_tasks_have_one_thread_whatever_the_worker_was_given(outside):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info()}

    with Client(outside) as client, connect(embedded=True) as run:
        assert run.client is client
        assert client.submit(os.getenv, "OMP_NUM_THREADS").result() == "2"
        assert run.call(threads) == {1}


def test_tasks_of_an_interrupted_run_end_before_the_next_begins(outside, tmp_path):
    def slow(seconds, folder):
        time.sleep(seconds)
        (folder / f"after {seconds}").touch()

    with connect(scheduler=outside.scheduler_address) as run:
        next(run.map("slow", slow, [0.2, 1.5], tmp_path))
    with connect(scheduler=outside.scheduler_address):
        assert (tmp_path / "after 1.5").exists()


def test_handles_stay_on_the_workers_and_waiting_for_them_keeps_watch(outside, monkeypatch):
    def hopeless():
        raise BbsegError("no workers")

    monkeypatch.setattr(runner, "WATCH_INTERVAL_S", 0.05)
    with connect(scheduler=outside.scheduler_address) as run:
        eight = run.submit(pow, 2, 3)
        assert run.gather([run.submit(pow, eight, 2), eight]) == [64, 8]
        with pytest.raises(BbsegError, match="no workers"):
            runner.Runner(run.client, hopeless).call(time.sleep, 0.5)


def test_workers_that_are_all_paused_are_named_with_the_remedy(monkeypatch, capsys):
    monkeypatch.setattr(pauses, "QUIET_S", 0)
    monkeypatch.setattr(runner, "WATCH_INTERVAL_S", 0.05)
    settings = {"distributed.worker.memory.pause": 1e-6, "bbseg.worker-timeout": "0.3s"}
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(settings), LocalCluster(n_workers=1, processes=False, **where) as paused:
        wait_until(lambda: not paused.scheduler.running)
        with (
            pytest.raises(BbsegError, match=r"paused every worker.*--memory-limit.*resumes"),
            connect(scheduler=paused.scheduler_address) as run,
        ):
            run.call(abs, -1)
    assert capsys.readouterr().err.count("Warning: Dask has paused every worker") == 1


def test_a_task_that_kills_every_worker():
    with pytest.raises(BbsegError, match="lack of memory"), connect(1) as run:
        run.call(lambda: os.kill(os.getpid(), signal.SIGKILL))


def test_a_scheduler_without_workers_and_one_that_dies_mid_run():
    port, dask_cli = free_port(), [sys.executable, "-m", "dask"]
    address = f"tcp://127.0.0.1:{port}"
    loopback = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with background(*dask_cli, "scheduler", f"--port={port}", *loopback) as scheduler:
        wait_until(lambda: listening(scheduler, port))
        with dask.config.set({"bbseg.worker-timeout": "0.3s"}):
            assert "No worker for 0.3 s" in refusal(scheduler=address)
        with (
            background(*dask_cli, "worker", address, "--no-nanny", *loopback),
            pytest.raises(BbsegError, match="scheduler was lost"),
            connect(scheduler=address) as run,
        ):
            for _ in run.map("slow", time.sleep, [0.1] * 1000):
                scheduler.kill()


@pytest.mark.parametrize(
    ("error", "seen", "message"),
    [
        (OSError(errno.ENOSPC, "No space left"), BbsegError, "disk is full"),
        (MemoryError("8 TiB"), BbsegError, "Out of memory"),
        (PermissionError(errno.EACCES, "Denied", "/data"), BbsegError, "denied at /data"),
        (KeyError("a bug"), KeyError, "a bug"),
    ],
)
def test_errors_of_the_machine_are_explained_and_bugs_are_not(error, seen, message):
    def fail():
        raise error

    with connect(1, embedded=True) as run, pytest.raises(seen, match=message):
        run.call(fail)


def test_the_block_map_keeps_to_its_window_and_skips_what_is_done(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runner, "WINDOW", 4)
    monkeypatch.setattr(progress, "LINE_INTERVAL_S", 0)
    grid, marks, known = Grid((5, 4, 3), (2, 1, 1)), Folder.at(tmp_path), []
    marks.write_table(7, {"first": [-1]})
    with connect(2, embedded=True) as run:
        run.map_blocks("test", lambda block: {"first": block.start[:1]}, grid, marks)
        for _ in run.map("window", abs, range(40)):
            known.append(len(run.client.futures))
    firsts = [marks.read_table(block.index)["first"][0] for block in grid]
    assert firsts == [-1 if block.index == 7 else block.start[0] for block in grid]
    assert len(known) == 40 and max(known) <= 16
    assert "test: 2 of 36" in capsys.readouterr().err


def test_a_task_with_a_large_argument_draws_no_advice_from_dask(recwarn):
    with connect(1, embedded=True) as runner:
        assert runner.call(len, bytes(2**25)) == 2**25
    assert not [warning for warning in recwarn if "large graph" in str(warning.message)]
