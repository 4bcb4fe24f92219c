"""The record of a run, kept in the root's attributes: what was asked, and how far it got."""

import uuid
from dataclasses import asdict
from typing import Any

import bbseg
from bbseg.config import Settings
from bbseg.read.stack import Stack
from bbseg.run.same_voxels import fingerprint
from bbseg.store.contents import CONTENTS
from bbseg.store.header import FORMAT_VERSION, read_header, write_header
from bbseg.store.layout import Store


def describe_input(stack: Stack, settings: Settings, voxels: str) -> dict[str, Any]:
    return {
        "source": stack.name,
        "axes": stack.axes,
        "shape": list(stack.shape),
        "dtype": stack.dtype.name,
        **stack.identity,
        "fingerprint": fingerprint(stack, settings),
        "voxels": voxels,
    }


def note_input(store: Store, found: dict[str, Any]) -> None:
    """In a finished result, note where the same voxels lie now, so that they are compared once."""
    attributes = read_header(store.root)
    if attributes and attributes["bbseg"]["input"] != found:
        write_header(store.root, attributes | {"bbseg": attributes["bbseg"] | {"input": found}})


class Record:
    """`stages` has the key, completion, seconds and warnings of each stage that has started.

    `replacing` says that any proofread labels have been kept, and may be gone from the arrays.
    """

    def __init__(
        self,
        store: Store,
        found: dict[str, Any],
        settings: Settings,
        stages: dict[str, dict[str, Any]],
        replacing: bool,
    ) -> None:
        self.store, self.stages = store, stages
        self._unfinished = {"location": store.root.url, "replacing": replacing}
        self._asked = {
            "run": uuid.uuid4().hex,
            "settings": settings.model_dump(mode="json", exclude={"keep_intermediates"}),
            "input": found,
            "geometry": {name: value for name, value in asdict(store.geometry).items() if value},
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
            **({} if ome else self._unfinished),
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
        write_header(self.store.root, {"bbseg": record} | ({"ome": ome} if ome else {}))


def stages_of(record: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {**stage, "seconds": record["timings"][name]}
        for name, stage in record["stages"].items()
    }
