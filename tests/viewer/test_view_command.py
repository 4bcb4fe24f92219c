"""`bbseg view` as a process."""

import subprocess
import sys

import pytest
from twin_fibres import segment

from bbseg import BbsegError, open_result
from bbseg.cli.view import view

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs an X server")

# The command, with a hand that asks for a question and sends SIGTERM once it is shown.
TERMINATED = """
import os, signal, sys
from bbseg.cli import main
from bbseg.viewer.proofreading import ProofreadingPanel as Panel

def then(name, act):
    usual = getattr(Panel, name)
    setattr(Panel, name, lambda panel: (usual(panel), act(panel.reader))[0])

then("_show_neurons", lambda reader: reader.ask())
then("_show_question", lambda reader: reader.question and os.kill(os.getpid(), signal.SIGTERM))
main(["view", sys.argv[1]])
"""


@pytest.fixture(scope="module")
def location(tmp_path_factory):
    result = segment(tmp_path_factory.mktemp("view") / "r", neurons=3)
    result.merge([1, 2])
    return result.location


@pytest.mark.usefixtures("qapp")  # or the screen would end with the command
def test_sigterm_during_a_question_closes_the_viewer_in_good_order(location):
    command = [sys.executable, "-c", TERMINATED, location]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 130 and "Traceback" not in done.stderr, done.stderr
    assert "Undid" in open_result(location).undo()  # the lock is free


def test_missing_x_libraries_are_named_with_their_packages(location, tmp_path, monkeypatch):
    lines = ["libc.so.6 => /lib/libc.so.6 (0x7f)", "libxcb-keysyms.so.1 => not found"]
    lines += ["libxcb-icccm.so.4 => not found", "libxkbcommon-x11.so.0 => not found"] * 2
    (ldd := tmp_path / "ldd").write_text("#!/bin/sh\n" + "".join(f"echo '\t{t}'\n" for t in lines))
    ldd.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    packages = "libxcb-icccm4 libxcb-keysyms1 libxkbcommon-x11-0"
    with pytest.raises(BbsegError, match=f"sudo apt-get install {packages}$"):
        view(location)
