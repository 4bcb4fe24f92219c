from contextlib import nullcontext

import pytest

from bbseg.workers.runner import Runner

# Each file goes to one process. Started last, one of these would leave the other waiting.
LONGEST_FILES = ("test_failures.py", "test_viewer.py", "test_raw_light.py", "test_tissue.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.fixture
def no_report(monkeypatch):
    """On a small stack, the report takes most of the time."""
    monkeypatch.setattr("bbseg.output.report.page.build", lambda *_: None)


@pytest.fixture
def labels_only(request, monkeypatch):
    """For tests of the method, which need neither a report nor a cluster to be started."""
    request.getfixturevalue("no_report")
    monkeypatch.setattr("bbseg.run.run.connect", lambda *_, **__: nullcontext(Runner()))
