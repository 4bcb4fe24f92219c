"""A whole run on a simulated stack, with no flags and no data to fetch."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

import bbseg
from bbseg.demo import picture
from bbseg.errors import BbsegError
from bbseg.files import disk
from bbseg.files.folder import Folder
from bbseg.simulation.blockwise import write_simulation
from bbseg.simulation.labels import open_labels
from bbseg.simulation.output import check_output
from bbseg.simulation.scoring import Scores, score
from bbseg.simulation.settings import Simulation
from bbseg.simulation.stored import open_truth, read_record
from bbseg.store.layout import IMAGE
from bbseg.workers.cluster import connect
from bbseg.workers.progress import say
from bbseg.workers.tasks import known_causes

STACK, RESULT, PICTURE = "stack.ome.zarr", "result.ome.zarr", "demo.png"
# The paper's colours and noise, in a field wide enough to show whole arbors.
SETTINGS = Simulation(shape=(32, 400, 400), foreground=0.045, somata=True)


def run_demo(folder: Path, workers: int | None = None) -> Scores:
    """Replaces the files of an earlier demo in `folder`, and touches no others."""
    stack, result = folder / STACK, folder / RESULT
    _check_earlier_demo(folder)
    check_output(stack, SETTINGS, overwrite=True)
    with connect(workers) as runner:
        assert runner.client is not None
        say(f"Simulating {SETTINGS.neurons} neurons. A first run also compiles, and takes longer.")
        write_simulation(runner, stack, SETTINGS, overwrite=True)
        with runner.client.as_current():
            bbseg.segment(stack, result, overwrite=True)
        labels, truth = open_labels(result), open_truth(stack)
        scores = score(labels, truth, runner)
    image, neurons = (np.asarray(truth.root.array(name)) for name in (IMAGE, "labels/truth/0"))
    with known_causes():
        Folder.at(folder).write_bytes(PICTURE, picture.compare(image, neurons, labels[...], scores))
    return scores


def _check_earlier_demo(folder: Path) -> None:
    """A user's own simulation, result or picture may happen to have one of the demo's names."""
    record = read_record(Folder.at(folder / STACK)) or {}
    same_stack = record.get("settings") == SETTINGS.model_dump(mode="json")
    own = {STACK: same_stack, RESULT: same_stack, PICTURE: False}
    with suppress(OSError), Image.open(folder / PICTURE) as found:
        own[PICTURE] = found.info.get("Software") == picture.SOFTWARE
    for name in own:
        if disk.status(folder / name) and not own[name]:
            raise BbsegError(f"{folder / name} is not from an earlier demo. Give another folder.")
