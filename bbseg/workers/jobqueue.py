"""dask-jobqueue, without the handler it installs on import, which makes Ctrl-C a silent exit 0."""

import signal

_handler = signal.getsignal(signal.SIGINT)
from dask_jobqueue.slurm import SLURMCluster, SLURMJob  # noqa: E402

if signal.getsignal(signal.SIGINT) is not _handler:
    signal.signal(signal.SIGINT, _handler)

__all__ = ["SLURMCluster", "SLURMJob"]
