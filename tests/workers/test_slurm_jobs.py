"""What bbseg submits and cancels, and how its jobs use memory, against a mock of SLURM."""

import json
import re
import time
from contextlib import ExitStack, contextmanager

import dask
import pytest
from distributed import Event, Worker
from runs import background, wait_until
from workers.mock_slurm import MockSlurm

from bbseg import BbsegError
from bbseg.workers import slurm as slurm_module
from bbseg.workers.checks import Needs
from bbseg.workers.runner import Runner
from bbseg.workers.slurm import slurm_workers

BANNER = "-----\n  Welcome to Stampede3, caf\xe9 open\n\n3\n--> Checking quota (3 of 50)...OK\n"
MIB = 2**20


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.setattr(slurm_module, "POLL_INTERVAL_S", 0)
    # A minute of scaling decisions passes in a fraction of a second.
    with dask.config.set({"distributed.adaptive.interval": "2ms"}):
        yield MockSlurm(tmp_path / "slurm").install(monkeypatch)


@contextmanager
def submitted(slurm, task_bytes=0, **values):
    usual = {"cores": 2, "memory": "4G", "interface": "lo", "tls": False}
    values = usual | {"log_directory": str(slurm.folder / "logs")} | values
    path = slurm.folder / "slurm.toml"
    path.write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in values.items()))
    with slurm_workers(path, Needs(task_bytes)) as watch:
        wait_until(lambda: len(watch.cluster.workers) >= values.get("jobs", 1), 30)
        yield watch


@contextmanager
def joined(slurm, watch, job_id, suffixes=("-0", "-1")):
    """The workers of a job, in this process: quicker than running its script."""

    async def start(name):
        address = watch.cluster.scheduler_address
        return await Worker(
            address, name=name, nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )

    job = re.search(r"--name (\S+)", slurm.script(job_id))[1]
    with ExitStack() as stack:
        workers = [watch.cluster.sync(start, job + suffix) for suffix in suffixes]
        for worker in workers:
            stack.callback(watch.cluster.sync, worker.close, executor_wait=False)
        yield [worker.address for worker in workers]


def demand(watch, workers):
    """Have the scheduler ask for this many workers, for what would be over two minutes."""
    asked = []

    def target(target_duration):
        asked.append(target_duration)
        return workers

    watch.cluster.scheduler.handlers["adaptive_target"] = target
    wait_until(lambda: len(asked) > 130, 30)


@pytest.mark.parametrize(
    "site",
    [
        {"banner": BANNER},
        {"banner": BANNER, "reply": "{}"},
        {"reply": "Submitted batch job {}\nHours left:\n3"},
        {"reply": "Submitted batch job {} on cluster far", "cluster": "far"},
        {"reply": "{};far", "cluster": "far"},
    ],
)
def test_a_job_is_found_whatever_else_the_site_prints(slurm, site):
    slurm.behave(**site)
    slurm.add(3, "thesis")
    with submitted(slurm) as watch:
        watch()
        assert slurm.queued() == [3, 7001]
    assert slurm.queued() == [3]


@pytest.mark.parametrize(
    ("reply", "message"), [("3", "ended before"), ("Stampede3", "no job id.*Stampede3")]
)
def test_an_id_that_is_not_ours_is_never_cancelled(slurm, reply, message):
    slurm.behave(reply=reply)
    slurm.add(3, "thesis")
    with pytest.raises(BbsegError, match=message), submitted(slurm) as watch:
        watch()
    assert slurm.submitted() == [3, 7001] and slurm.queued() == [3]


@pytest.mark.parametrize(
    "values", [{"skip_directives": ["-J"]}, {"extra_directives": ["--job-name=thesis"]}, {}]
)
def test_the_users_own_names_and_filters_hide_no_job(slurm, monkeypatch, values):
    if not values:
        monkeypatch.setenv("SQUEUE_PARTITION", "gpu")
        monkeypatch.setenv("SCANCEL_PARTITION", "gpu")
    with submitted(slurm, **values) as watch:
        watch()
        assert slurm.queued() == [7001]
    assert not slurm.queued()


@pytest.mark.parametrize(
    "site",
    [{"hidden": True}, {"suffix": "+0"}, {"failing": {"squeue": 1}}, {"failing": {"squeue": 0}}],
)
def test_a_waiting_job_is_not_taken_for_ended(slurm, site):
    slurm.behave(**site)
    with submitted(slurm) as watch:
        watch()
        assert slurm.submitted() == slurm.queued() == [7001]
    assert not slurm.queued()


def test_defaults_for_sbatch_hold_only_where_the_file_is_silent(slurm, monkeypatch):
    for name in ("WAIT", "ARRAY_INX", "PARTITION", "TIMELIMIT", "OUTPUT", "QOS", "ACCOUNT"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    with submitted(slurm, queue="cpu", extra_directives=["--qos=long"]):
        assert slurm.defaults() == ["SBATCH_ACCOUNT"]


@pytest.mark.parametrize("recovers", [True, False])
def test_a_failed_cancelling_is_tried_again_and_then_told(slurm, monkeypatch, capsys, recovers):
    def waits():
        yield 0
        if recovers:
            slurm.behave()
        yield 0

    monkeypatch.setattr("bbseg.workers.slurm_queue.CANCEL_WAITS_S", waits())
    slurm.behave(failing={"scancel": 1})
    with submitted(slurm) as watch:
        pass
    assert slurm.queued() == ([] if recovers else [7001])
    assert (f"scancel --name={watch.queue.name}" in capsys.readouterr().err) != recovers


def test_a_refused_job_is_explained(slurm):
    slurm.behave(most_jobs=0)
    with pytest.raises(BbsegError, match="QOSMaxSubmit"), submitted(slurm) as watch:
        watch()


def test_a_run_goes_on_with_as_many_jobs_as_the_site_allows(slurm, monkeypatch, capsys):
    slurm.behave(most_jobs=1)
    with submitted(slurm, jobs=2) as watch:
        for _ in range(4):
            watch()
        assert capsys.readouterr().err.count("QOSMaxSubmit") == 1
        slurm.behave(most_jobs=2)
        monkeypatch.setattr(slurm_module, "RESUBMIT_S", 0)
        watch()
        assert slurm.queued() == [7001, 7002]


def test_waiting_jobs_keep_their_place_in_the_queue(slurm):
    with submitted(slurm, cores=4, max_jobs=3) as watch:
        for workers, jobs in [(5, 2), (1, 2), (5, 2), (99, 3)]:
            demand(watch, workers)
            wait_until(lambda jobs=jobs: len(slurm.submitted()) >= jobs, 30)
            assert slurm.queued() == slurm.submitted() == [7001, 7002, 7003][:jobs]
    assert not slurm.queued()


def test_a_replacement_is_not_cancelled_for_the_loss_of_its_forerunner(slurm):
    with submitted(slurm, cores=1) as watch:
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}):
            with joined(slurm, watch, 7001, [""]):
                watch()
            slurm.end(7001)
            wait_until(lambda: not watch() and slurm.queued(), 30)
            time.sleep(1.3)
        assert slurm.queued() == [7002]


def test_only_jobs_with_no_work_are_given_up(slurm):
    with submitted(slurm, max_jobs=4) as watch, ExitStack() as stack:
        demand(watch, 8)
        wait_until(lambda: len(watch.cluster.workers) == 4, 30)
        jobs = [stack.enter_context(joined(slurm, watch, job)) for job in (7001, 7002, 7003)]
        client, finish = watch.client, Event("finish", watch.client)
        stack.callback(finish.set)
        held = client.scatter("kept", workers=jobs[2][0])
        busy = [client.submit(finish.wait, workers=job[0], pure=False) for job in jobs[:2]]
        wait_until(lambda: sum(map(len, client.processing().values())) == len(busy), 30)
        demand(watch, 2)
        wait_until(lambda: len(slurm.queued()) < 4, 30)
        demand(watch, 2)
        assert slurm.queued() == [7001, 7002, 7004]
        assert held.result() == "kept"


def test_a_task_may_use_more_than_its_workers_share_of_the_job(slurm):
    def large():
        taken = b"x" * (400 * MIB)
        time.sleep(0.5)  # Dask looks at a worker's memory ten times a second
        return len(taken)

    with (
        submitted(slurm, memory="800M") as watch,
        background("bash", "-c", slurm.script(7001), cwd=slurm.folder),
    ):
        watch.wait_for_workers()
        assert Runner(watch.client, watch).call(large) == 400 * MIB


@pytest.mark.parametrize(
    ("granted", "warned"),
    [
        ({"MEM_PER_NODE": "1024"}, True),
        ({"MEM_PER_CPU": "512", "CPUS_ON_NODE": "2"}, True),
        ({"MEM_PER_NODE": "2048"}, False),
        ({"MEM_PER_NODE": "0"}, False),
    ],
)
def test_a_job_that_is_given_less_memory_than_its_blocks_need(
    slurm, monkeypatch, capsys, granted, warned
):
    for name, value in granted.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with submitted(slurm, 700 * MIB) as watch, joined(slurm, watch, 7001):
        watch.wait_for_workers()
        assert ("SLURM gave a job 1.00 GiB" in capsys.readouterr().err) == warned


def test_too_little_memory_is_told_before_any_job_with_the_amount_to_ask_for(slurm, capsys):
    with pytest.raises(BbsegError, match='memory = "7G"'), submitted(slurm, 3072 * MIB):
        pass
    assert not slurm.submitted()
    # The block fits in a worker's 2048 MiB, but not together with Python itself.
    with submitted(slurm, 2000 * MIB):
        assert re.search('Warning: .*memory = "5G"', capsys.readouterr().err)
    with submitted(slurm, 1500 * MIB):
        assert "Warning" not in capsys.readouterr().err
