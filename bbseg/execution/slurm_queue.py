"""SLURM's commands, held to the jobs of one run."""

import os
import re
import subprocess
import uuid

# A site may print anything around sbatch's own line, which --parsable cuts down to the id.
SUBMITTED = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
PARSABLE = re.compile(r"^(\d+)(?:;(\S+))?$", re.MULTILINE)
LISTED = re.compile(r"^(\d+) ([A-Z_]+ \(.*\))", re.MULTILINE)


class Refused(Exception):
    """sbatch did not take a job, or did not say that it had."""


class Queue:
    """The run's jobs share a name that no other job has, and every command is limited to it."""

    def __init__(self) -> None:
        self.name = f"bbseg-{uuid.uuid4().hex[:8]}"
        self._clusters: set[str] = set()  # where jobs went, if not to the cluster we are on

    def try_out(self, script: str) -> None:
        self._sbatch("--test-only", script=script)

    def submit(self, script_path: str) -> str:
        """The id of the new job."""
        reply = self._sbatch(script_path)
        found = SUBMITTED.findall(reply) or PARSABLE.findall(reply)
        if not found:
            raise Refused(f"sbatch printed no job id, only {reply.strip()[-200:]!r}")
        job_id, cluster = found[-1]
        if cluster:
            self._clusters = self._clusters | {cluster}
        return job_id

    def states(self) -> dict[str, str] | None:
        """By id, for the jobs that wait or run. None if the controller is busy or restarting."""
        listing = _run("squeue", "--noheader", *self._ours(), "--format=%i %T (%r)")
        return None if listing.returncode else dict(LISTED.findall(listing.stdout))

    def cancel(self, job_id: str) -> None:
        """Does nothing to a job of another name, should the id be wrong or in use again."""
        _run("scancel", *self._ours(), job_id)

    def cancel_all(self) -> None:
        """Also catches a job whose id never came back."""
        _run("scancel", *self._ours())

    def _ours(self) -> list[str]:
        elsewhere = [f"--clusters={','.join(sorted(self._clusters))}"] if self._clusters else []
        return [f"--name={self.name}", *elsewhere]

    def _sbatch(self, argument: str, script: str = "") -> str:
        # A name on the command line overrides any in the script or the environment.
        reply = _run("sbatch", f"--job-name={self.name}", argument, script=script)
        if reply.returncode:
            raise Refused(" ".join((reply.stderr or reply.stdout).split()))
        return reply.stdout


def _run(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    # A user's defaults, such as SQUEUE_PARTITION, would hide our jobs.
    defaults = ("SQUEUE_", "SCANCEL_")
    return subprocess.run(
        command,
        input=script,
        env={name: value for name, value in os.environ.items() if not name.startswith(defaults)},
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
        start_new_session=True,  # so that a second Ctrl-C does not stop the cancelling
    )
