"""One link in the chain of a run."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import bbseg
from bbseg.config import Settings
from bbseg.store.layout import Store
from bbseg.workers.runner import Runner


@dataclass(frozen=True)
class Stage:
    """`run` must be safe to repeat, and keeps its done marks below `store.work(name)`.

    `reads` names the fields of `Settings` that its output depends on.
    `makes` is a regular expression that is found in the path of each file that it adds to a result.
    `scratch` is one for the start of those intermediates that are removed once it is complete.
    """

    name: str
    run: Callable[[Runner, Store, Settings], None]
    reads: tuple[str, ...] = ()
    makes: str = ""
    scratch: str = "(?!)"

    def key(self, previous: str, settings: Settings) -> str:
        """Changes whenever this stage's output could, given the key of the stage before."""
        values = settings.model_dump(mode="json")
        read = {name: values[name] for name in self.reads}
        return digest([previous, self.name, read, bbseg.__version__])


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
