"""What is wrong with a result's image, for the report and the run's last words."""

import numpy as np

from bbseg.grid import Block
from bbseg.light import extent
from bbseg.light.calibration.stage import used_channels
from bbseg.light.correcting.stage import corrections_of, reader
from bbseg.read.in_place import with_input
from bbseg.store.layout import IMAGE, Store
from bbseg.workers.runner import Runner

ADVICE = "advice.json"


def advice_on_image(runner: Runner, store: Store) -> list[str]:
    """It is kept with the image's copy, and so lasts as long as that does."""
    folder = store.work("copy")
    if not folder.exists(ADVICE):
        if (store := with_input(store)).input_trouble:
            return []
        folder.write_json(ADVICE, runner.call(_assess, store))
    return folder.read_json(ADVICE)


def _assess(store: Store) -> tuple[str, ...]:
    """The run has chosen its channels, and has warned of those that it left out."""
    from bbseg.light.check import assess

    image, corrected = store.array(IMAGE), corrections_of(store)
    inner = extent.inside(store)
    shape = inner.geometry.shape if corrected else image.shape
    geometry, used = store.geometry, np.sort(used_channels(store))
    names = [geometry.channel_names[c] for c in used]

    def read(box: tuple[slice, ...]) -> np.ndarray:
        if corrected:
            start, stop = np.array([(side.start, side.stop) for side in box]).T
            return reader(inner, corrected)(Block.around(start[None], stop[None]))[used]
        return np.asarray(image[:, *box][used])

    size_um, block = geometry.voxel_size_um, store.chunk(IMAGE)
    return assess(read, shape, image.dtype, names, size_um, block, chosen=True).advice
