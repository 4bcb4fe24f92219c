"""A stand-in for SLURM. As a script it is sbatch, squeue or scancel, by the name it is run under.

A job is a file that holds its script. It waits until a test starts it.
"""

import fcntl
import json
import os
import re
import shlex
import sys
from pathlib import Path

FIRST_ID = 7001


class MockSlurm:
    def __init__(self, folder):
        self.folder = Path(folder)

    def install(self, monkeypatch):
        self.folder.mkdir()
        for command in ("sbatch", "squeue", "scancel"):
            line = shlex.join([sys.executable, "-IS", __file__, str(self.folder), command])
            (self.folder / command).write_text(f'#!/bin/sh\nexec {line} "$@"\n')
            (self.folder / command).chmod(0o755)
        monkeypatch.setenv("PATH", f"{self.folder}{os.pathsep}{os.environ['PATH']}")
        self.behave()
        return self

    def behave(self, **site):
        usual = {"banner": "", "reply": "Submitted batch job {}", "cluster": None, "most_jobs": 99}
        self._write("site", usual | site)

    def add(self, job_id, name, script="", cluster=None):
        self._write(f"{job_id}.job", {"name": name, "script": script, "cluster": cluster})

    def submitted(self):
        return sorted(int(path.stem) for path in self.folder.glob("*.job"))

    def queued(self):
        return [job for job in self.submitted() if not (self.folder / f"{job}.ended").exists()]

    def end(self, job_id):
        (self.folder / f"{job_id}.ended").touch()

    def script(self, job_id):
        return self._read(f"{job_id}.job")["script"]

    def defaults(self):
        """The variables of its own that sbatch last saw."""
        return self._read("defaults")

    def _read(self, name):
        return json.loads((self.folder / name).read_text())

    def _write(self, name, value):
        (self.folder / "draft").write_text(json.dumps(value))
        (self.folder / "draft").replace(self.folder / name)

    def run(self, command, *arguments):
        options = dict(word.partition("=")[::2] for word in arguments if word.startswith("-"))
        words = [word for word in arguments if not word.startswith("-")]
        site = self._read("site")
        sys.stdout.buffer.write(site["banner"].encode("latin-1"))
        if command in site.get("failing", {}):
            print("slurm_load_jobs error: Socket timed out", file=sys.stderr)
            sys.exit(site["failing"][command])
        if command == "squeue" and site.get("hidden") and "--all" not in options:
            return
        if command == "sbatch":
            self._sbatch(options, Path(words[0]).read_text() if words else sys.stdin.read(), site)
            return
        for job_id in self.queued():
            job = self._read(f"{job_id}.job")
            if (
                options.get("--name", job["name"]) != job["name"]
                or options.get("--clusters") != job["cluster"]
                or os.environ.get(f"{command.upper()}_PARTITION", "ours") != "ours"
            ):
                continue
            if command == "squeue":
                print(f"{job_id}{site.get('suffix', '')} PENDING (Priority)")
            elif not words or str(job_id) in words:
                self.end(job_id)

    def _sbatch(self, options, script, site):
        if "--test-only" in options:
            return
        if len(self.queued()) >= site["most_jobs"]:
            sys.exit("sbatch: error: QOSMaxSubmitJobPerUserLimit")
        names = ["sbatch", *re.findall(r"#SBATCH (?:-J |--job-name=)(\S+)", script)]
        job_id = max([FIRST_ID - 1, *self.submitted()]) + 1
        self.add(job_id, options.get("--job-name", names[-1]), script, site["cluster"])
        self._write("defaults", sorted(name for name in os.environ if name.startswith("SBATCH_")))
        print(site["reply"].format(job_id))


if __name__ == "__main__":
    with Path(sys.argv[1], "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        MockSlurm(sys.argv[1]).run(*sys.argv[2:])
