"""The job script, and real runs: those need deploy/two-node-slurm.sh."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from runs import DEPLOY, Saboteur, ending, labels, segment, started, wait_until, write_stack

from bbseg import BbsegError
from bbseg.jit import cache_folder
from bbseg.workers.checks import Needs
from bbseg.workers.cluster import connect
from bbseg.workers.slurm_queue import Queue
from bbseg.workers.slurm_script import SlurmSettings, job_script, read_slurm_settings

real = pytest.mark.skipif("BBSEG_TEST_SLURM" not in os.environ, reason="needs a two-node SLURM")


def settings_file(folder, **values):
    logs = str(folder / "job logs 100%j")
    usual = {"cores": 2, "memory": "4G", "queue": "hidden", "interface": "lo"}
    values = usual | {"log_directory": logs} | values
    path = folder / "slurm.toml"
    path.write_text("".join(f"{name} = {value!r}\n" for name, value in values.items()))
    return path


def jobs():
    return subprocess.check_output(["squeue", "--all", "-h", "--format=%i"], text=True).split()


def test_the_example_file_is_valid_and_shows_every_setting(tmp_path):
    lines = (DEPLOY / "slurm.toml").read_text().splitlines()
    shown = [line.removeprefix("# ") for line in lines if " = " in line]
    (tmp_path / "all.toml").write_text("\n".join(shown))
    settings = read_slurm_settings(tmp_path / "all.toml")
    assert settings.model_fields_set == set(SlurmSettings.model_fields)
    script = job_script(settings)
    for line in ("-p cpu", "-A my-lab", "--cpus-per-task=8", "-t 04:00:00", "--qos=long"):
        assert f"#SBATCH {line}\n" in script
    assert "#SBATCH --mem" not in script
    assert script.index("module load gcc") < script.index("OMP_NUM_THREADS=1")
    command = " ".join(shlex.split(script.splitlines()[-1]))
    for part in ("--nthreads 1", "--nworkers 8", "--lifetime 230m", "--interface ib0"):
        assert part in command


@pytest.mark.parametrize(
    ("skip", "gone"),
    [
        ("-t", ["-t"]),
        ("--time", ["-t"]),
        ("-p", ["-p"]),
        ("-n 1", ["-n"]),
        ("-c", ["--cpus-per-task"]),
        ("--cpus", ["--cpus-per-task"]),
        ("--mem=", ["--mem"]),
        ("-mem", ["--mem"]),
        ("--output", ["--output"]),
        ("--mem-per-cpu", []),
    ],
)
def test_skipping_a_directive_leaves_the_others(skip, gone):
    def options(**values):
        site = {"queue": "short-test", "account": "lab-pi", "extra_directives": ["--time-min=9"]}
        script = job_script(SlurmSettings(cores=2, memory="4G", **site, **values))
        return re.findall(r"#SBATCH ([\w-]+)", script)

    left = options(skip_directives=[skip])
    assert [option for option in options() if option not in left] == gone


@pytest.mark.parametrize(
    "values",
    [
        {"queue": "cpu; touch x"},
        {"interface": "$(id)"},
        {"walltime": "4 hours"},
        {"memory": "16"},
        {"worker_lifetime": "55"},
        {"jobs": 4, "max_jobs": 2},
        {"log_directory": 'a"b'},
        {"wall_time": "1:00"},
    ],
)
def test_a_bad_setting_is_named(tmp_path, values):
    with pytest.raises(BbsegError, match=list(values)[-1]):
        read_slurm_settings(settings_file(tmp_path, **values))


def test_what_cannot_work_is_refused_before_any_job(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    path = settings_file(tmp_path)
    with (
        pytest.raises(BbsegError, match="needs about 3"),
        connect(slurm=path, needs=Needs(3 << 30)),
    ):
        pass
    with pytest.raises(BbsegError, match="sbatch"), connect(slurm=path):
        pass


def share_compiled_code(cache):
    """Give a node a copy of what is compiled, which takes minutes, but for one quick kernel."""
    own = cache_folder()
    copy = cache / own.parent.name / own.name
    shutil.copytree(own, copy, ignore=shutil.ignore_patterns("maxima.*"))
    copy.parent.chmod(0o700)


@real
def test_a_run_on_two_nodes_outlives_a_cancelled_job_and_equals_a_local_one(tmp_path):
    stack, out = write_stack(tmp_path / "stack.tif"), tmp_path / "slurm.ome.zarr"
    segment(stack, tmp_path / "local.ome.zarr")
    nodes = [Path(os.environ["BBSEG_TEST_SLURM"], name) for name in ("node1", "node2")]
    for node in nodes:
        share_compiled_code(node / "compiled")
    # Only one job of this size fits on a node.
    path = settings_file(tmp_path, cores=1, memory="10G", jobs=2)
    saboteur, logs = Saboteur(tmp_path, out), read_slurm_settings(path).logs
    (tmp_path / "closed-paint").touch()
    with started(stack, out, "--slurm", path, env=saboteur.holding("denoise")) as process:
        saboteur.wait_for("denoise", process)
        wait_until(held := (tmp_path / "struck-denoise").read_text)
        subprocess.run(["scancel", "--signal=KILL", "--full", held()], check=True)
        wait_until(lambda: len(list(logs.glob("*.log"))) == 3 or process.poll() is not None)
        (tmp_path / "closed-paint").unlink()
        assert "Replacing 1 SLURM job" in ending(process)
    for node in nodes:
        assert Path((tmp_path / f"worked-{node.name}").read_text()).is_relative_to(node / "scratch")
    assert any(list(node.glob("compiled/**/maxima.*")) for node in nodes)
    assert np.array_equal(labels(out), labels(tmp_path / "local.ome.zarr"))
    assert [entry.suffix for entry in logs.iterdir()] == [".log"] * 3
    wait_until(lambda: not jobs(), 40)


@real
def test_ctrl_c_cancels_running_and_waiting_jobs(tmp_path):
    stack, out = write_stack(tmp_path / "stack.tif"), tmp_path / "out.ome.zarr"
    # Only one job of this size fits on a node.
    path = settings_file(tmp_path, cores=1, memory="10G", jobs=3, max_jobs=4)
    with started(stack, out, "--slurm", path) as process:
        wait_until(lambda: (out / "zarr.json").exists() or process.poll() is not None)
        assert len(jobs()) >= 3
        os.killpg(process.pid, signal.SIGINT)
        assert ending(process, 130).splitlines()[-1] == "bbseg: interrupted."
    wait_until(lambda: not jobs(), 40)


@real
def test_slurm_itself_shows_hidden_jobs_and_spares_one_of_another_name(tmp_path, monkeypatch):
    (tmp_path / "job.sh").write_text("#!/bin/sh\n#SBATCH --hold -J same\n#SBATCH -p hidden\ntrue\n")
    for name, value in {"ARRAY_INX": "1-2", "PARTITION": "nowhere"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    ours, theirs = Queue(), Queue()
    first, second, other = (
        queue.submit(str(tmp_path / "job.sh")) for queue in (ours, ours, theirs)
    )
    assert not subprocess.check_output(["squeue", "--noheader"]), "this user sees hidden partitions"
    ours.cancel(other)
    ours.cancel(first)
    assert list(ours.states()) == [second]
    ours.cancel_all()
    assert jobs() == [other]
    theirs.cancel_all()


@real
def test_a_smaller_grant_than_the_file_says_is_noticed(tmp_path, capsys):
    site = {"skip_directives": ["--mem"], "extra_directives": ["--mem-per-cpu=512M"]}
    with connect(slurm=settings_file(tmp_path, **site), needs=Needs(2**30)):
        assert "SLURM gave a job 1.00 GiB" in capsys.readouterr().err
    wait_until(lambda: not jobs(), 40)


@real
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"prologue": ["echo no such module; exit 1"]}, "job logs.*no such module"),
        ({"queue": "nowhere"}, "(?i)invalid partition"),
        ({"interface": "ib9"}, "no network interface ib9"),
        ({"extra_directives": ["--hold"], "start_timeout": "6s"}, "No worker.*PENDING"),
    ],
)
def test_workers_that_never_start(tmp_path, values, message):
    with pytest.raises(BbsegError, match=message), connect(slurm=settings_file(tmp_path, **values)):
        pass
    wait_until(lambda: not jobs(), 40)
