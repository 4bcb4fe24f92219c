"""Imported, for its effects, by the process that local workers are forked from."""

import atexit
import gc
import logging

from distributed.versions import get_versions

import bbseg.execution.runner  # noqa: F401

# Errors reach the user through the driver.
logging.getLogger("distributed").setLevel(logging.CRITICAL)
# Each worker calls this as it starts, and the first call imports several packages.
get_versions()
# Spares the exit a last collection, which takes half a second.
atexit.register(gc.freeze)
