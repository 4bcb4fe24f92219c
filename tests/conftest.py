from contextlib import nullcontext

import pytest

from bbseg.execution.runner import Runner


@pytest.fixture
def no_report(monkeypatch):
    """On a small stack, the report takes most of the time."""
    monkeypatch.setattr("bbseg.report.page.build", lambda *_: None)


@pytest.fixture
def labels_only(request, monkeypatch):
    """For tests of the method, which need neither a report nor a cluster to be started."""
    request.getfixturevalue("no_report")
    monkeypatch.setattr("bbseg.run.life.connect", lambda *_, **__: nullcontext(Runner()))
