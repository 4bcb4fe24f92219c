"""Writing a simulation of any size: a task for each neuron, then a task for each block."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bbseg
from bbseg.grid import Block, Geometry, Grid
from bbseg.light import pyramids
from bbseg.read.text.swc import Tree, write_swc
from bbseg.simulation import imaging, output, stored, truth
from bbseg.simulation.neuron import draw
from bbseg.simulation.scene import Neuron, arrange, coloured
from bbseg.simulation.settings import Simulation
from bbseg.store import ome
from bbseg.store.layout import IMAGE, Store
from bbseg.store.lock import locked
from bbseg.workers.runner import Runner
from bbseg.workers.tasks import known_causes


def write_simulation(
    runner: Runner,
    out: str | Path,
    settings: Simulation,
    shapes: Sequence[Tree] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Simulate generated arbors, or `shapes` (in µm), into `out`; return the stored record."""
    output.check_output(out, settings, overwrite)
    grid = imaging.grid_of(settings)
    names = tuple(f"channel {c}" for c in range(settings.channels))
    geometry = Geometry(settings.shape, settings.voxel_size_um, (0, 0, 0), names, grid.block)
    store = Store(stored.root_of(out), geometry)
    with known_causes(), locked(store.root):
        neurons = coloured(settings, arrange(settings, shapes))
        record = _record(settings, grid, neurons)
        _write_root(store, settings, record, finished=False)
        output.clear(out)
        record |= _write_arrays(runner, store, settings, neurons)
        if stored.is_tiff(out):
            output.write_tiff(store, out)
        store.root.remove("bbseg/work")
        _write_root(store, settings, record, finished=True)
    return record


def _record(settings: Simulation, grid: Grid, neurons: list[Neuron]) -> dict[str, Any]:
    return {
        "format_version": stored.FORMAT_VERSION,
        "version": bbseg.__version__,
        "settings": settings.model_dump(mode="json"),
        "block": grid.block,
        "colours": [neuron.colour.tolist() for neuron in neurons],
        **{name: value.tolist() for name, value in vars(imaging.Optics.of(settings)).items()},
    }


def _write_root(store: Store, settings: Simulation, record: dict[str, Any], finished: bool) -> None:
    start, end = imaging.pixel_values(np.array([0.0, 1.0]), settings).tolist()
    windows = [{"min": 0.0, "max": 65535.0, "start": start, "end": end}] * settings.channels
    own = {"finished": finished, "simulation": record}
    ome.write_group(store.root, {"ome": ome.image_metadata(store.geometry, windows), "bbseg": own})


def _write_arrays(
    runner: Runner, store: Store, settings: Simulation, neurons: list[Neuron]
) -> dict[str, float]:
    """Returns the number of neurons in the stack, and the shares of voxels that they own."""
    root, shape, block = store.root, settings.shape, store.geometry.block
    root.create_array(IMAGE, (settings.channels, *shape), np.uint16, block)
    root.create_array("labels/truth/0", shape, np.uint32, block)
    root.create_array("labels/shared/0", shape, np.uint8, block)
    present = sum(runner.map("neurons", _write_neuron, neurons, store, settings))
    voxels: Counter[str] = Counter()
    for counts in runner.map("image", _write_block, store.geometry.grid, store, settings):
        voxels.update(counts)

    pyramids.build_levels(runner, store, "", store.work("pyramids") / "image")
    for name in stored.LABELS:
        pyramids.build_levels(runner, store, f"labels/{name}/", store.work("pyramids") / name)
        ome.write_group(store.root / f"labels/{name}", ome.label_group(store, name, {}))
    ome.write_group(root / "labels", {"ome": {"version": "0.5", "labels": list(stored.LABELS)}})
    shares = {name: count / float(np.prod(shape, dtype=float)) for name, count in voxels.items()}
    return {"neurons_present": present, **shares}


def _write_neuron(neuron: Neuron, store: Store, settings: Simulation) -> bool:
    """Hand each block its part of one neuron. Returns whether any of it is in the stack."""
    with tempfile.TemporaryDirectory() as scratch:  # the store may be behind a URL
        path = Path(scratch) / f"neuron-{neuron.label}.swc"
        write_swc(path, neuron.tree, [f"Simulated neuron {neuron.label}. Lengths are in um."])
        (store.root / stored.TREES).write_bytes(path.name, path.read_bytes())
    table = draw(neuron, settings)
    halo = np.maximum(imaging.halo_of(settings), truth.MARGIN)
    for index, rows in _rows_by_block(table["voxel"], store.geometry.grid, halo):
        part = {name: column[rows] for name, column in table.items()}
        (store.work("neurons") / str(index)).write_table(neuron.label, part)
    return len(table["voxel"]) > 0


def _rows_by_block(
    voxels: np.ndarray, grid: Grid, halo: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each block that has any of the (n, 3) `voxels` within its halo, and their rows."""
    first = (voxels - halo).clip(0) // grid.block
    last = np.minimum((voxels + halo) // grid.block, np.subtract(grid.counts, 1))
    rows, blocks = [], []
    for step in np.ndindex(*(last - first).max(axis=0, initial=0) + 1):
        rows.append(np.flatnonzero((first + step <= last).all(axis=1)))
        blocks.append(np.ravel_multi_index(tuple((first[rows[-1]] + step).T), grid.counts))
    order = np.argsort(np.concatenate(blocks), kind="stable")
    indices, starts = np.unique(np.concatenate(blocks)[order], return_index=True)
    return zip(indices.tolist(), np.split(np.concatenate(rows)[order], starts)[1:], strict=True)


def _write_block(block: Block, store: Store, settings: Simulation) -> dict[str, int]:
    folder = store.work("neurons") / str(block.index)
    labels = sorted(int(name[:-4]) for name in folder.names() if name.endswith(".npz"))
    voxels = truth.joined([folder.read_table(label) for label in labels], settings.channels)
    image = np.empty((settings.channels, *block.shape), np.uint16)
    for channel in range(settings.channels):
        light = imaging.expected_light(block, voxels, settings, channel)
        image[channel] = imaging.record(block, light, settings, channel)
    store.root.writable_array(IMAGE)[:, *block.region] = image

    near = block.grown(truth.MARGIN, settings.shape)
    rows = truth.rows_in(near, {name: voxels[name] for name in truth.COLUMNS})
    (store.root / stored.VOXELS).write_table(block.index, rows)
    owners = truth.owners_in(block, rows)
    store.root.writable_array("labels/truth/0")[block.region] = truth.labels_in(block, rows)
    store.root.writable_array("labels/shared/0")[block.region] = (owners > 1).view(np.uint8)
    return {"foreground": int((owners > 0).sum()), "shared": int((owners > 1).sum())}
