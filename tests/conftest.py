import pytest


@pytest.fixture
def no_report(monkeypatch):
    """For tests of labels alone: on a small stack, the report takes most of the time."""
    monkeypatch.setattr("bbseg.report.page.build", lambda *_: None)
