from contextlib import nullcontext

import pytest

from bbseg.workers.runner import Runner


@pytest.fixture(scope="module")
def no_cluster():
    """Tasks run in the calling thread, in a fixed order and with no time spent on Dask."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bbseg.run.run.connect", lambda *_, **__: nullcontext(Runner()))
        yield
