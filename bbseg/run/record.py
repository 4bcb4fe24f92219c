"""The record of a run, kept in the root's attributes: what was asked, and how far it got."""

from dataclasses import asdict
from typing import Any

import bbseg
from bbseg.config import Settings
from bbseg.io.contents import CONTENTS
from bbseg.io.ome import write_group
from bbseg.io.stack import Stack
from bbseg.io.store import FORMAT_VERSION, Store


def describe_input(stack: Stack) -> dict[str, Any]:
    return {
        "source": stack.name,
        "axes": stack.axes,
        "shape": list(stack.shape),
        "dtype": stack.dtype.name,
        **stack.identity,
    }


class Record:
    """`stages` has the key, completion, seconds and warnings of each stage that has started."""

    def __init__(
        self, store: Store, stack: Stack, settings: Settings, stages: dict[str, dict[str, Any]]
    ) -> None:
        self.store, self.stages = store, stages
        self._asked = {
            "settings": settings.model_dump(mode="json", exclude={"keep_intermediates"}),
            "input": describe_input(stack),
            "geometry": asdict(store.geometry),
        }

    def save(self, ome: dict[str, Any] | None = None) -> None:
        """With `ome`, the one write that makes the result both finished and an image.

        A result without a copy is no image, and keeps only what a viewer needs of that.
        """
        warnings = [text for stage in self.stages.values() for text in stage["warnings"]]
        record = {
            "format_version": FORMAT_VERSION,
            "version": bbseg.__version__,
            "finished": ome is not None,
            **({} if ome else {"location": self.store.root.url}),
            "contents": CONTENTS,
            **self._asked,
            "stages": {
                name: {
                    "key": stage["key"],
                    "complete": stage["complete"],
                    "warnings": stage["warnings"],
                }
                for name, stage in self.stages.items()
            },
            "timings": {name: round(stage["seconds"], 2) for name, stage in self.stages.items()},
            "warnings": list(dict.fromkeys(warnings)),
        }
        if ome and not self.store.copied:
            record["omero"], ome = ome["omero"], None
        write_group(self.store.root, {"bbseg": record} | ({"ome": ome} if ome else {}))


def stages_of(record: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {**stage, "seconds": record["timings"][name]}
        for name, stage in record["stages"].items()
    }
