import os
import subprocess
import sys

import pytest
from stack_files import write_imagej

from bbseg import BbsegError, cli
from bbseg.cli.options import numbers


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bbseg", "segment", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--neurons" in done.stdout and "cyclopts" in imported
    assert not imported & {"numpy", "pydantic", "dask", "zarr", "numba"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "missing.tif"),
        (["--block", "64,64"], "--block takes 3 whole numbers"),
        (["--neurons", "0"], "'neurons' cannot be 0"),
        (["--workers", "2", "--slurm", "s.toml"], "only one of"),
    ],
)
def test_a_mistake_is_one_paragraph_and_exit_1(tmp_path, capsys, flags, message):
    with pytest.raises(SystemExit, match="1"):
        cli.main(["segment", "missing.tif", "-o", str(tmp_path / "out"), "--dry-run", *flags])
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bbseg: ") and message in line


@pytest.mark.parametrize(("encoding", "unit"), [("ascii", r"\xb5m"), ("cp437", "µm")])
def test_signs_that_a_pipe_lacks_are_escaped(tmp_path, encoding, unit):
    def output(*words):
        command = [sys.executable, "-m", "bbseg", *words]
        environment = os.environ | {"PYTHONIOENCODING": encoding}
        return subprocess.run(command, capture_output=True, env=environment, check=True).stdout

    shown = output("info", write_imagej(tmp_path / "мозг.tif")).decode(encoding)
    assert f"1 {unit} (z, y, x)" in shown and r"\u043c" in shown
    assert unit in output("edit", "--help").decode(encoding)


def test_numbers():
    assert numbers("1, 2.5,3e0", "--size", 3, float) == (1, 2.5, 3)
    for text in ("1,2", "1,2,nan", "1,2,x", ""):
        with pytest.raises(BbsegError, match="--size takes 3 numbers"):
            numbers(text, "--size", 3, float)
