"""A result's light and labels, on the grid on which trees are traced."""

from dataclasses import dataclass

import numpy as np

from bbseg.grid import Block, Grid, Shape
from bbseg.kernels.binning import binned_box
from bbseg.kernels.vectors import within
from bbseg.light import extent
from bbseg.light.calibration import alignment
from bbseg.light.calibration.markers import without_bleed
from bbseg.light.correcting import stage as correcting
from bbseg.light.correcting.corrections import Reader
from bbseg.sizes import LEAST_WIDTH
from bbseg.store.frame import displacements
from bbseg.store.layout import Store
from bbseg.store.masks import labelled_in
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.supervoxels.somata.bodies import Somata


@dataclass(frozen=True)
class Field:
    """The box that holds data, in working voxels. It needs none of a run's intermediates."""

    store: Store
    inner: Store  # that box, in the input's voxels
    bins: Shape
    channels: np.ndarray
    level: np.ndarray  # these four are of those channels
    gain: np.ndarray
    shot: np.ndarray
    shifts: np.ndarray  # in the input's voxels
    thin_um: np.ndarray  # how deep and how wide the thinner neurites look
    read: Reader  # of the corrected image in `inner`
    moves: np.ndarray  # each slice's off the steady frame, which the grid follows
    bleed: np.ndarray  # (channels, all) the shares of markers' light that each sees
    ground: np.ndarray  # the background of all channels

    @classmethod
    def of(cls, store: Store) -> "Field":
        grid, found = store.table("scale"), store.table("calibration")
        channels, bins = np.sort(found["channels"]), tuple(grid["bins"].tolist())
        sigma, shot, shifts = (found[name][channels] for name in ("sigma", "shot", "shifts"))
        # Where the background was cut away, the darkest light that is left is a neurite's.
        level = np.where(found["cut"], 0, found["level"])[channels]
        gain = np.divide(1, sigma, out=np.zeros(len(channels)), where=sigma > 0)
        thin_um = (grid["width_um"] * store.geometry.correction)[[0, 2]]
        if not thin_um.all():
            thin_um = LEAST_WIDTH * np.multiply(bins, store.geometry.voxel_size_um)[[0, 2]]
        # Around a masked neuron, the zeros are background, and their border no edge of the field.
        corrections = correcting.corrections_of(store)
        inner = store if found["cut"].any() and not corrections else extent.inside(store)
        read = correcting.reader(inner, corrections)
        others = read, displacements(store), found["bleed"][channels], found["level"]
        return cls(store, inner, bins, channels, level, gain, shot, shifts, thin_um, *others)

    @property
    def shape(self) -> Shape:
        return Grid(self.inner.geometry.shape, self.bins).counts

    @property
    def size_um(self) -> np.ndarray:
        return np.multiply(self.bins, self.store.geometry.voxel_size_um)

    @property
    def origin_um(self) -> np.ndarray:
        """Where the centre of the first working voxel lies in the whole stack."""
        geometry, middle = self.store.geometry, np.subtract(self.bins, 1) / 2
        return np.asarray(
            geometry.origin_um + (middle + self.inner.corner) * geometry.voxel_size_um
        )

    def somata(self) -> Somata:
        """Those that the run has found, in µm from the first working voxel."""
        table, geometry = self.store.table("somata"), self.store.geometry
        centre = (table["centre_um"] - geometry.as_segmented.origin_um) * geometry.correction
        axes = table["axes_um"] * np.sqrt(np.outer(geometry.correction, geometry.correction))
        return Somata(centre + geometry.origin_um - self.origin_um, axes, table["colour"])

    def within(self, block: Block) -> Block:
        """The working voxels that begin in a block of the whole stack. There may be none."""
        start, stop = (
            np.clip(-((self.inner.corner - np.array(corner)) // self.bins), 0, self.shape)
            for corner in (block.start, block.stop)
        )
        return Block(block.index, tuple(start.tolist()), tuple(stop.tolist()))

    def light(self, box: Block, coarser: int = 1) -> np.ndarray:
        """(c, z, y, x) deviations of the noise above the background, with the channels aligned.

        `box` is on a grid whose voxels are `coarser` times as large as working voxels.
        """
        bins = np.multiply(self.bins, coarser)
        if bins.max() > 1:
            geometry = self.inner.geometry
            light = binned_box(
                self.read, geometry.channels, geometry.grid, box, tuple(bins.tolist())
            )
        else:
            light = self.read(box).astype(np.float32)
            if not np.isfinite(light.max()):
                light[np.isinf(light)] = np.nan
        if len(self.channels) < len(light):
            light = np.array(without_bleed(light, self.channels, self.bleed, self.ground))
        light -= self.level.astype(np.float32)[:, None, None, None]
        np.fmax(light, 0, out=light)  # also where there is no data
        light *= self.gain.astype(np.float32)[:, None, None, None]
        whole = np.rint(self.shifts * [1, 1, 1, 0] / (*bins, 1))
        return alignment.apply_shifts(light, whole, box.start[0])

    def labelled(
        self, table: Supervoxels, box: Block, neurons: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The (n, 3) voxels of `neurons` in `box`, and their supervoxel and neuron.

        A voxel may come many times, and one that is shared at a crossing comes for both neurons.
        """
        fine = box.finer(self.bins).grown(0, self.inner.geometry.shape).shifted(self.inner.corner)
        near = fine.grown(np.abs(self.moves).max(axis=0).tolist(), self.store.geometry.shape)
        voxels, ids, owners = labelled_in(self.store, table, neurons, near, shared=True)
        voxels = voxels - self.moves[voxels[:, 0] + near.start[0]] + near.start - fine.start
        inside = within(voxels, (0, 0, 0), fine.shape)
        return voxels[inside] // self.bins + box.start, ids[inside], owners[inside]
