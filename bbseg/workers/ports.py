"""Dask runs the code of whoever connects, so its ports take a key, and it gets no others."""

from typing import Any

import distributed

LOOPBACK = "127.0.0.1"
# Overrides the user's own: before TLS 1.3, there are ciphers that ask for no key.
STRICT_TLS = {
    "distributed.comm.require-encryption": True,
    "distributed.comm.tls.min-version": 1.3,
    "distributed.comm.tls.max-version": 1.3,
}


class _WithoutPages:
    """Even with no dashboard, Dask serves logs and more over HTTP, which takes no key."""

    def start_http_server(self, *_args: Any, **_options: Any) -> None:
        pass


class Scheduler(_WithoutPages, distributed.Scheduler):
    pass


class Worker(_WithoutPages, distributed.Worker):
    pass
