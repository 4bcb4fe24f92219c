"""Files for other tools: SWC skeletons, PLY meshes, ImageJ TIFFs and a CSV table."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.files import disk
from bbseg.files.folder import Folder, Table
from bbseg.grid import Block
from bbseg.output.export.meshes import meshes
from bbseg.output.export.table import neuron_table, write_csv
from bbseg.output.export.tiff import write_labels, write_masked
from bbseg.proofreading.opening import Snapshot
from bbseg.read.text.swc import corner_note, write_swc
from bbseg.store.edit_log import Log
from bbseg.store.layout import Store
from bbseg.trees.kept import KeptTrees
from bbseg.trees.stage import skeletonise
from bbseg.trees.trees import Skeleton, measure, separate
from bbseg.workers.runner import Runner

SWC_NAME = re.compile(r"neuron_(\d+)(_\d+)?\.swc")
MESH_NAME = re.compile(r"neuron_(\d+)\.ply")
MASK_NAME = re.compile(r"neuron_(\d+)\.tif")


@dataclass(frozen=True)
class Export:
    """Where to write what. `neurons` is None for all of them."""

    swc: Path | None = None
    tiff: Path | None = None
    masked: Path | None = None
    csv: Path | None = None
    neurons: Sequence[int] | None = None
    one_tree_per_file: bool = False
    crop: bool = False
    meshes: Path | None = None
    masks: Path | None = None
    checked: bool = False  # only those that are marked so

    def check(self, store: Store, overwrite: bool) -> None:
        """Refuse at once whatever would otherwise fail, or destroy a file, after long work."""
        files = [path for path in (self.tiff, self.masked, self.csv) if path]
        # Skeletons, meshes and masks may share a folder.
        folders = {path.resolve(): path for path in (self.swc, self.meshes, self.masks) if path}
        targets = [*(path.resolve() for path in files), *folders]
        if not targets:
            raise BbsegError(
                "Say what to export: --swc, --meshes or --masks DIR, or --tiff, --masked or --csv "
                "FILE."
            )
        if len(set(targets)) < len(targets):
            raise BbsegError("Two exports have the same path. Give each its own.")
        if self.masked and self.neurons is None:
            raise BbsegError("--masked needs the neuron to keep, such as --neurons 3.")
        if self.one_tree_per_file and not self.swc:
            raise BbsegError("--one-tree-per-file applies to SWC files. Add --swc DIR.")
        if self.crop and not (self.neurons and (self.tiff or self.masked)):
            raise BbsegError("--crop cuts --tiff or --masked down to --neurons. Give those too.")
        store.supervoxels().checked_ids(self.neurons)
        for path in files:
            if disk.is_folder(path):
                raise BbsegError(f"{path} is a folder. Give the name of a file to write.")
        kinds = (self.swc, SWC_NAME), (self.meshes, MESH_NAME), (self.masks, MASK_NAME)
        for path in [*files, *(old for kind in kinds for old in self._old(*kind))]:
            if disk.status(path) and not overwrite:
                raise BbsegError(f"{path} exists. Add --overwrite, or give another path.")
        for folder in [*(path.parent for path in files), *folders.values()]:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError as error:
                reason = "it is a file" if folder.is_file() else error.strerror
                raise BbsegError(
                    f"Cannot write in {folder}: {reason}. Give another path."
                ) from error

    def needs_workers(self, store: Store) -> bool:
        """Whether there are meshes to make, or trees that have yet to be traced."""
        if self.meshes or not (self.swc or self.csv):
            return bool(self.meshes)
        neurons = self._neurons(store)
        return not all(map(KeptTrees(store, store.supervoxels(), neurons).read, neurons.tolist()))

    def write(self, runner: Runner, store: Store) -> Iterator[str]:
        """Write each export, and say so when it is done. All are of one state of the labels."""
        reading, geometry = Snapshot.of(store).reading, store.geometry
        with reading():
            neurons, box = self._neurons(store), self._box(store)
        count = f"{len(neurons)} neuron{'s' * (len(neurons) != 1)}"
        corner_um = geometry.origin_um + np.multiply(box.start, geometry.voxel_size_um)
        # SNT takes no origin from a TIFF, so a pair for tracing counts from the TIFF's corner.
        zero_um = corner_um * bool(self.masked and self.swc)
        for path, write, origin_um in (
            (self.tiff, write_labels, corner_um),
            (self.masked, write_masked, corner_um - zero_um),
        ):
            if path:
                with drafts_in(path.parent) as drafts, reading():
                    write(drafts / path.name, store, neurons, box, origin_um)
                yield f"Wrote {count} to {path}"
        shapes = {}
        if self.swc:
            # A neuron that has since been merged away must not linger among the new files.
            with drafts_in(self.swc, self._old(self.swc, SWC_NAME)) as drafts, reading():
                for neuron, tree in skeletonise(runner, store, neurons):
                    self._write_skeleton(drafts, neuron, tree, zero_um)
                    shapes[neuron] = measure(tree)
            frame = f", counted from the corner of {self.masked}" * bool(zero_um.any())
            yield f"Wrote {count} to {self.swc}{frame}"
        if self.meshes:
            with drafts_in(self.meshes, self._old(self.meshes, MESH_NAME)) as drafts, reading():
                for neuron, mesh in meshes(runner, store, neurons):
                    (drafts / f"neuron_{neuron}.ply").write_bytes(mesh)
            yield f"Wrote {count} to {self.meshes}"
        if self.masks:
            with drafts_in(self.masks, self._old(self.masks, MASK_NAME)) as drafts, reading():
                summary = store.supervoxels().summary()
                for own in neurons[:, None]:
                    box = _around(summary, own)
                    corner_um = geometry.origin_um + np.multiply(box.start, geometry.voxel_size_um)
                    write_labels(drafts / f"neuron_{own[0]}.tif", store, own, box, corner_um)
            yield f"Wrote {count} to {self.masks}"
        if self.csv:
            with drafts_in(self.csv.parent) as drafts, reading():
                table = (
                    neuron_table(store, neurons, shapes) if shapes else self.table(runner, store)
                )
                write_csv(drafts / self.csv.name, table)
            yield f"Wrote {count} to {self.csv}"

    def table(self, runner: Runner, store: Store) -> Table:
        with Snapshot.of(store).reading():
            neurons = self._neurons(store)
            shapes = {n: measure(tree) for n, tree in skeletonise(runner, store, neurons)}
            return neuron_table(store, neurons, shapes)

    def _neurons(self, store: Store) -> np.ndarray:
        ids = store.supervoxels().checked_ids(self.neurons)
        return ids[np.isin(ids, [*Log.read(store.root).checked()])] if self.checked else ids

    def _old(self, folder: Path | None, name: re.Pattern[str]) -> list[Path]:
        """The files of an earlier export that this one replaces."""
        paths = [folder / each for each in disk.names(folder)] if folder else []
        named = [(path, int(found[1])) for path in paths if (found := name.fullmatch(path.name))]
        return [path for path, neuron in named if self.neurons is None or neuron in self.neurons]

    def _write_skeleton(
        self, folder: Path, neuron: int, tree: Skeleton, zero_um: np.ndarray
    ) -> None:
        header = [f"Neuron {neuron}, segmented by bbseg", "Units: micrometres (um)"]
        header.append("Every neurite has type 3, unless it has been marked otherwise")
        if zero_um.any():
            tree = replace(tree, points=tree.points - zero_um)
            header.append(corner_note(zero_um))
        if not self.one_tree_per_file:
            write_swc(folder / f"neuron_{neuron}.swc", tree, header, tree.types, tree.soma)
            return
        for number, piece in enumerate(separate(tree), start=1):
            path = folder / f"neuron_{neuron}_{number}.swc"
            write_swc(path, piece, header, piece.types, piece.soma)

    def _box(self, store: Store) -> Block:
        if not (self.crop and self.neurons):
            return Block(0, (0, 0, 0), store.geometry.shape)
        return _around(store.supervoxels().summary(), np.array(self.neurons))


def _around(summary: Table, neurons: np.ndarray) -> Block:
    rows = np.isin(summary["neuron"], neurons)
    return Block.around(summary["start"][rows], summary["stop"][rows])


@contextmanager
def drafts_in(folder: Path, replaced: Sequence[Path] = ()) -> Iterator[Path]:
    """A place to write files that then move into `folder`, so none is ever seen half written."""
    with tempfile.TemporaryDirectory(prefix=".bbseg-export-", dir=folder) as name:
        yield Path(name)
        for path in replaced:
            path.unlink()
        for draft in Folder.at(name).names():
            Path(name, draft).replace(folder / draft)
