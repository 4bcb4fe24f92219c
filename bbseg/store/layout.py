"""The layout of a result: one OME-Zarr image, its labels, and bbseg's own records."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from bbseg.errors import BbsegError, MissingError
from bbseg.files.folder import Folder, Table
from bbseg.files.shards import Shards
from bbseg.grid import Block, Geometry, Grid, Shape, level_factors
from bbseg.store import older_formats
from bbseg.store.header import read_record
from bbseg.store.parts import Parts
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.store.tiles import read_tiles

if TYPE_CHECKING:
    from bbseg.read.in_place import InPlace

REPORT = "report.html"

# Arrays, as paths below the root. Those with a pyramid end in their level.
IMAGE = "0"
NEURONS = "labels/neurons/0"
SUPERVOXELS = "labels/supervoxels/0"
SECOND_OWNERS = "bbseg/second_owners"
WORKING_IMAGE = "bbseg/work/scale/array"
# Without a copy of the image, a result holds only the levels with so many voxels to one, or more.
PREVIEW_VOXELS = 64


@dataclass(frozen=True)
class Store:
    root: Folder
    geometry: Geometry
    corner: Shape = (0, 0, 0)  # of `geometry` in the image, if that is a part of the stack
    input_shape: Shape = ()  # then, the whole stack's
    bins: Shape = (1, 1, 1)  # voxels of the image in one of `geometry`
    image: str = IMAGE  # the array that holds the image on that grid
    copied: bool = True  # whether the result holds the full-size image
    source: "InPlace | None" = None  # if it does not, the input, once that is needed
    shrinks_blocks: bool = True  # before format 4, every shard had a block's shape
    run: str | None = None  # names the run whose finished result was opened

    @property
    def input_trouble(self) -> str:
        """Why the `source` cannot be read, or nothing."""
        return self.source.trouble if self.source else ""

    @property
    def tables(self) -> Folder:
        """What is known of supervoxels and neurons; kept with the result."""
        return self.root / "bbseg/tables"

    def table(self, name: str) -> Table:
        """The `extent`, `scale`, `calibration`, `facts` or `somata`, of a result of any format."""
        return older_formats.whole_table(self.tables, name, self.geometry)

    @property
    def parts(self) -> Parts:
        return Parts(self.tables)

    def supervoxels(self) -> Supervoxels:
        """The table of supervoxels as it is now."""
        return Supervoxels(self.tables)

    def work(self, stage: str) -> Folder:
        """A stage's intermediates and done marks; only a rerun needs them."""
        return replace(self.root / f"bbseg/work/{stage}", is_work=True)

    def record(self) -> dict[str, Any]:
        """Format version, whether finished, settings, input, geometry, timings and warnings."""
        if (record := read_record(self.root)) is None:
            raise MissingError(f"The result {self.root.url} is no longer there.")
        return record

    def check_current(self) -> None:
        """Raise if the result that was opened is being replaced, or has been."""
        if self.run is not None:
            record = self.record()
            if not record["finished"] or record.get("run", "") != self.run:
                raise BbsegError(
                    f"Another bbseg command has begun to replace {self.root.url} since it was "
                    "opened. When that has ended, open it again or repeat this command."
                )

    def ensure_array(
        self, path: str, shape: Shape, dtype: DTypeLike, marks: Folder, chunk: Shape | None = None
    ) -> None:
        """Create an empty array, unless it was created since `marks` was last wiped."""
        flag = f"created-{path.replace('/', '-')}"
        if not marks.exists(flag):
            self.root.create_array(path, shape, dtype, self.geometry.block, chunk)
            marks.write_bytes(flag, b"")

    def array(self, path: str) -> Any:
        """The array at `path`, for reading boxes with all their channels."""
        return self._in_place(path) or self.root.shards(path) or self.root.array(path)

    def zarr(self, path: str) -> Any:
        """The array at `path`, for any box of any channel."""
        return self._in_place(path) or self.root.array(path)

    def _in_place(self, path: str) -> Any:
        if self.source and path.isdecimal() and not self.holds_level(self.source.levels[int(path)]):
            return self.source.at(int(path))
        return None

    def holds_level(self, factors: Shape) -> bool:
        """Whether the level of the image that is so many times as coarse is in the result."""
        return self.copied or math.prod(factors) >= PREVIEW_VOXELS

    @property
    def first_level(self) -> int:
        """The coarse level of the image that is written as the blocks are copied, or 0."""
        geometry = self.geometry
        for level, factors in enumerate(level_factors(geometry)):
            if level and self.holds_level(factors):
                sides = zip(geometry.block, factors, geometry.shape, strict=True)
                return level * all(side % f == 0 or side >= n for side, f, n in sides)
        return 0

    def shard(self, path: str) -> Shape:
        """The (z, y, x) shape of a shard of the image or of the labels, at any level."""
        if path != IMAGE and path == str(self.first_level) and self.shrinks_blocks:
            return Grid(self.geometry.block, level_factors(self.geometry)[int(path)]).counts
        return self.geometry.block

    def read(self, path: str, box: Block) -> np.ndarray:
        """`box` of the array at `path`, with all its channels if it has any."""
        return np.asarray(self.array(path)[..., *box.shifted(self._corner_in(path)).region])

    def read_voxels(self, path: str, box: Block) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 3) voxels in `box` of a (z, y, x) array that are not 0, and their values."""
        if isinstance(array := self.array(path), Shards):
            voxels, values = array.filled(box)
            order = np.argsort(np.ravel_multi_index(tuple(voxels.T), array.shape), kind="stable")
            return voxels[order], values[order]
        values = np.asarray(array[box.region])
        return np.argwhere(values) + box.start, values[values != 0]

    def write_voxels(self, path: str, voxels: np.ndarray, values: np.ndarray) -> None:
        """Fill one block of an empty (z, y, x) array, given its (n, 3) voxels that are not 0."""
        if not len(voxels):
            return
        if isinstance(array := self.root.writable_array(path), Shards):
            array.fill(voxels, values)
            return
        box = Block.around(voxels, voxels + 1)
        volume = np.zeros(box.shape, array.dtype)
        volume[*(voxels - box.start).T] = values
        array[box.region] = volume

    def tiles(self, path: str, tiles: Sequence[Block]) -> list[np.ndarray]:
        """Small parts of the (c, z, y, x) array at `path`."""
        array, tiles = self.array(path), [tile.shifted(self._corner_in(path)) for tile in tiles]
        return read_tiles(lambda region: array[:, *region], tiles, self.chunk(path))

    def chunk(self, path: str) -> Shape:
        """The (z, y, x) shape of what is read most cheaply at once."""
        if source := self._in_place(path):
            return tuple(source.chunks[1:])
        return shards.chunk if (shards := self.root.shards(path)) else self.geometry.block

    def shard_name(self, path: str, block: Block) -> str:
        """The file of the image or of the labels at `path` in which `block` starts."""
        position = np.floor_divide(block.start, self.shard(path)).tolist()
        return "/".join(map(str, [path, "c", *[0] * path.isdecimal(), *position]))

    def in_input(self, box: Block) -> Block:
        """Where a box of `geometry` lies in the image. It may reach over the far faces."""
        return box.finer(self.bins).shifted(self.corner)

    def _corner_in(self, path: str) -> Shape:
        return self.corner if path == IMAGE else (0, 0, 0)

    def warn(self, stage: str, text: str) -> None:
        """Have `text` shown and recorded, once, when `stage` ends. Tasks may call this too."""
        name = hashlib.sha256(text.encode()).hexdigest()[:16]
        (self.work(stage) / "warnings").write_json(f"{name}.json", text)

    def warnings(self, stage: str) -> list[str]:
        folder = self.work(stage) / "warnings"
        return sorted(folder.read_json(name) for name in folder.names() if name.endswith(".json"))


def open_store(location: str | Path) -> Store:
    """The finished result at a path or URL."""
    root = Folder.at(location)
    if not root.reachable():
        raise BbsegError(f"{location} does not exist. Give the output of `bbseg segment`.")
    record = read_record(root)
    if record is None:
        raise BbsegError(f"{location} is not a bbseg result. Give the output of `bbseg segment`.")
    if number := record.get("restoring"):
        raise BbsegError(
            f"{location} is unfinished: version {number} is being restored, or that was "
            "interrupted. The same `bbseg restore` command completes it."
        )
    if not record["finished"]:
        raise BbsegError(
            f"{location} is unfinished: its run is still going, or was interrupted. "
            "The same `bbseg segment` command resumes it."
        )
    return replace(store_of(root, record), run=record.get("run", ""))


def store_of(root: Folder, record: dict[str, Any]) -> Store:
    shrinks = record["format_version"] >= 4
    return Store(root, geometry_of(record), copied=is_copied(record), shrinks_blocks=shrinks)


def is_copied(record: dict[str, Any]) -> bool:
    return bool(record.get("settings", {}).get("copy_input", True))


def geometry_of(record: dict[str, Any]) -> Geometry:
    return Geometry(**{key: tuple(value) for key, value in record["geometry"].items()})
