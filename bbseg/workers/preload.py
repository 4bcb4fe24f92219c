"""Imported, for its effects, by the process that local workers are forked from."""

import logging
from importlib import import_module

from bbseg.workers.launch import collect_seldom

collect_seldom()
import_module("bbseg.workers.runner")
# Errors reach the user through the driver.
logging.getLogger("distributed").setLevel(logging.CRITICAL)
# Each worker calls this as it starts, and the first call imports several packages.
import_module("distributed.versions").get_versions()
# Likewise, the first call of any compiled function sets up numba.
import_module("bbseg.kernels.groups").best_rows(*import_module("numpy").zeros((2, 1), int))
