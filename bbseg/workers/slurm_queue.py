"""SLURM's commands, held to the jobs of one run."""

import os
import re
import subprocess
import time
import uuid
from pathlib import Path

from bbseg.workers.progress import say
from bbseg.workers.slurm_script import long_option

# A site may print anything around sbatch's own line, which --parsable cuts down to the id.
SUBMITTED = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
PARSABLE = re.compile(r"^(\d+)(?:;(\S+))?$", re.MULTILINE)
# The parts of an array or of a heterogeneous job are listed as 12_3 or 12+3.
LISTED = re.compile(r"^(\d+)\S* ([A-Z_]+ \(.*\))", re.MULTILINE)
# A site's wrapper may lose a command's exit status, but passes on its complaint.
UNANSWERED = re.compile(r"slurm_load_|Unable to contact|timed out")
# Other variables of sbatch are named as their options are.
OPTION_OF = {"ARRAY_INX": "array", "MEM_PER_NODE": "mem", "TIMELIMIT": "time"}
CANCEL_WAITS_S = (0, 1, 4)


class Refused(Exception):
    """sbatch did not take a job, or did not say that it had."""


class Queue:
    """The run's jobs share a name that no other job has, and every command is limited to it."""

    def __init__(self) -> None:
        self.name = f"bbseg-{uuid.uuid4().hex[:8]}"
        self._clusters: set[str] = set()  # where jobs went, if not to the cluster we are on

    def try_out(self, script: str) -> None:
        self._sbatch("--test-only", script)

    def submit(self, script_path: str) -> str:
        """The id of the new job."""
        reply = self._sbatch(script_path, Path(script_path).read_text())
        found = SUBMITTED.findall(reply) or PARSABLE.findall(reply)
        if not found:
            raise Refused(f"sbatch printed no job id, only {reply.strip()[-200:]!r}")
        job_id, cluster = found[-1]
        if cluster:
            self._clusters = self._clusters | {cluster}
        return job_id

    def states(self) -> dict[str, str] | None:
        """By id, for the jobs that wait or run. None if the controller is busy or restarting."""
        # Without --all, only root sees the jobs in a hidden partition.
        listing = _run("squeue", "--all", "--noheader", *self._ours(), "--format=%i %T (%r)")
        return None if _failed(listing) else dict(LISTED.findall(listing.stdout))

    def cancel(self, job_id: str) -> None:
        """Does nothing to a job of another name, should the id be wrong or in use again."""
        _run("scancel", *self._ours(), job_id)

    def cancel_all(self) -> None:
        """Also catches a job whose id never came back, or that `cancel` failed to reach."""
        command = ("scancel", *self._ours())
        for wait_s in CANCEL_WAITS_S:
            time.sleep(wait_s)
            if not _failed(_run(*command)):
                return
        say(f"Warning: SLURM failed to cancel this run's jobs. Try `{' '.join(command)}`.")

    def _ours(self) -> list[str]:
        elsewhere = [f"--clusters={','.join(sorted(self._clusters))}"] if self._clusters else []
        return [f"--name={self.name}", *elsewhere]

    def _sbatch(self, argument: str, script: str) -> str:
        # A name on the command line overrides any in the script or the environment.
        reply = _run("sbatch", f"--job-name={self.name}", argument, script=script)
        if reply.returncode:
            raise Refused(" ".join((reply.stderr or reply.stdout).split()))
        return reply.stdout


def _failed(reply: subprocess.CompletedProcess[str]) -> bool:
    return bool(reply.returncode or UNANSWERED.search(reply.stderr))


def _environment(script: str) -> dict[str, str]:
    """Without the user's defaults that would hide our jobs, or make them other than `script` says.

    Those on which it is silent, such as an account, still hold.
    """
    decided = {"--array", "--wait", *map(long_option, re.findall(r"#SBATCH +(.*)", script))}

    def interferes(variable: str) -> bool:
        command, _, name = variable.partition("_")
        option = "--" + OPTION_OF.get(name, name).lower().replace("_", "-")
        return command in ("SQUEUE", "SCANCEL") or (command == "SBATCH" and option in decided)

    return {name: value for name, value in os.environ.items() if not interferes(name)}


def _run(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        input=script,
        env=_environment(script),
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
        start_new_session=True,  # so that a second Ctrl-C does not stop the cancelling
    )
