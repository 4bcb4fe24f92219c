"""Tasks whose results stay on the workers, as the partitions of a matrix do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Client

from bbseg.execution.runner import cluster_failures
from bbseg.execution.tasks import run_task


@dataclass(frozen=True)
class OnWorkers:
    """Nothing is scattered, so Dask can compute anew whatever a dead worker held."""

    client: Client
    title: str

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.client.submit(run_task, function, *args, pure=False)

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        with cluster_failures(self.title):
            return list(self.client.gather(list(handles), direct=False))
