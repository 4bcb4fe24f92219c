"""A result as napari layers, in µm in the frame of the whole stack."""

from functools import partial
from typing import Any

import napari
import numpy as np
from napari.utils import Colormap, CyclicLabelColormap
from napari.utils.notifications import show_warning

from bbseg.grid import Block, level_factors
from bbseg.light.projections import palette
from bbseg.read.in_place import with_input
from bbseg.store.header import read_header
from bbseg.store.layout import Store
from bbseg.store.ome import neuron_colours
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.viewer.arrays import Chunks, Lazy

LayerData = tuple[Any, dict[str, Any], str]
# Up to this id, a neuron has the colour that it has in the report.
COLOURS = 1000
UNSELECTED_ALPHA = 0.25


class Source:
    """Labels are looked up from the supervoxels, so they show an edit before it is painted."""

    def __init__(self, store: Store, viewer: napari.Viewer | None) -> None:
        # napari objects to layers whose units differ.
        self.units = (viewer.layers[0].units[-1] if viewer and viewer.layers else "µm",) * 3
        if (store := with_input(store)).input_trouble:
            show_warning(f"Only the labels and a coarse image are shown. {store.input_trouble}")
        self.store, self.table, self.chunks = store, store.supervoxels(), Chunks(store)
        self._labels, self._drawings = Chunks(store), tuple[str, ...]()
        self.factors = np.array(level_factors(store.geometry))
        attributes = read_header(store.root) or {}
        channels = attributes["ome" if store.copied else "bbseg"]["omero"]["channels"]
        self.windows = [channel["window"] for channel in channels]

    def follow(self, table: Supervoxels, drawings: tuple[str, ...]) -> None:
        """After an edit. One that adds or takes back a drawing may change the supervoxels."""
        if drawings != self._drawings:
            self._labels = Chunks(self.store)
        self.table, self._drawings = table, drawings

    def light(self, channel: int, level: int, box: Block) -> np.ndarray:
        if self.store.input_trouble and not self.store.holds_level(self.factors[level]):
            return np.zeros(box.shape, self.chunks.array("0").dtype)
        return self.chunks.read(str(level), (channel,), box)

    def supervoxels(self, level: int, box: Block) -> np.ndarray:
        return self._labels.read(f"labels/supervoxels/{level}", (), box)

    def neurons(self, level: int, box: Block) -> np.ndarray:
        return self.table.neurons_at(self.supervoxels(level, box))

    def shape(self, level: int) -> tuple[int, ...]:
        return tuple(self.chunks.array(str(level)).shape[1:])

    def to_um(self, voxels: Any) -> np.ndarray:
        """From the result's own corner."""
        geometry = self.store.geometry
        return np.asarray(np.multiply(voxels, geometry.voxel_size_um) + geometry.origin_um)

    def placing(self, level: int = 0, corner: Any = (0, 0, 0)) -> dict[str, Any]:
        """The arguments of a layer whose first voxel is `corner` of this level."""
        factors = self.factors[level]
        return {
            "scale": factors * self.store.geometry.voxel_size_um,
            "translate": self.to_um(factors * corner + (factors - 1) / 2),
            "units": self.units,
        }

    def layers(self) -> list[LayerData]:
        names, dtype = self.store.geometry.channel_names, self.chunks.array("0").dtype
        tints = palette(len(names)) - min(palette(len(names)).min(), 0)
        shared = self.placing() | {"multiscale": len(self.factors) > 1}
        layers: list[LayerData] = []
        for channel, (name, tint, window) in enumerate(
            zip(names, tints, self.windows, strict=True)
        ):
            look = {
                "name": name,
                "colormap": Colormap([(0, 0, 0), tint / tint.max()], name=f"bbseg {channel}"),
                "blending": "additive",
                "contrast_limits": (window["start"], window["end"]),
                "gamma": 0.6,
            }
            layers.append(
                (self._levels(partial(self.light, channel), dtype), look | shared, "image")
            )
        look = {"name": "neurons", "colormap": label_colours(()), "metadata": {"bbseg": self}}
        return [*layers, (self._levels(self.neurons, np.dtype("u4")), look | shared, "labels")]

    def _levels(self, read: Any, dtype: np.dtype) -> list[Lazy] | Lazy:
        levels = [
            Lazy(partial(read, level), dtype, tuple(map(range, self.shape(level))))
            for level in range(len(self.factors))
        ]
        return levels if len(levels) > 1 else levels[0]


def label_colours(selected: tuple[int, ...]) -> CyclicLabelColormap:
    """If any neurons are `selected`, the others fade."""
    alpha = np.full(COLOURS + 1, UNSELECTED_ALPHA if selected else 1.0)
    alpha[(np.array(selected, int) - 1) % COLOURS + 1], alpha[0] = 1, 0
    return CyclicLabelColormap(np.column_stack([neuron_colours(range(COLOURS + 1)) / 255, alpha]))
