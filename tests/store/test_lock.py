import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bbseg import BbsegError
from bbseg.files.folder import Folder
from bbseg.store import lock
from bbseg.store.lock import CLAIMS, locked


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_S", 0.05)
    monkeypatch.setattr(lock, "SILENCE_S", 1.0)
    return Folder.at(tmp_path)


def test_of_many_that_arrive_together_one_holds_it(root):
    start, tried = threading.Barrier(4), threading.Barrier(4)

    def contend(_):
        start.wait()
        try:
            with locked(root):
                tried.wait()
                return True
        except BbsegError:
            tried.wait()
            return False

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(contend, range(4))) == 1
    assert (root / CLAIMS).names() == []


def test_a_live_claim_from_another_machine_blocks(root, monkeypatch):
    with locked(root):
        monkeypatch.setattr(lock, "_machine", lambda: ["elsewhere", ""])
        with pytest.raises(BbsegError, match="Another bbseg"), locked(root):
            pass


@pytest.mark.parametrize("age_s", [0, 3600])
def test_a_silent_claim_from_another_machine_does_not(root, age_s):
    claim = {"machine": ["elsewhere", ""], "pid": 1, "born": 0, "renewed": time.time() - age_s}
    (root / CLAIMS).write_json("dead.json", claim)
    (root / CLAIMS).write_bytes("empty.json", b"")
    with locked(root) as mine:
        assert root.exists(mine.removeprefix(root.url))
        assert not {"dead.json", "empty.json"} & set((root / CLAIMS).names())


def test_what_macos_puts_beside_a_claim_is_no_rival(root, monkeypatch):
    write = Folder.write_json

    def as_on_exfat(folder, name, value):
        write(folder, name, value)
        folder.write_bytes(f"._{name}", b"\0\5\26\7 Mac OS X")

    monkeypatch.setattr(Folder, "write_json", as_on_exfat)
    with locked(root) as mine:
        assert (root / CLAIMS).names() == [mine.rpartition("/")[2]]


def test_a_place_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BbsegError, match="Cannot write"), locked(Folder.at(tmp_path / "file/out")):
        pass
