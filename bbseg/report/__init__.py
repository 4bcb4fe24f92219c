"""report.html: one offline page that shows whether a result is right."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from typing import Any

import numpy as np

from bbseg.execution.progress import duration
from bbseg.execution.runner import Runner
from bbseg.graph.summary import summarise
from bbseg.grid import Geometry
from bbseg.io.edit_log import Log
from bbseg.io.folder import Table
from bbseg.io.frame import first_voxel
from bbseg.io.shell import quote
from bbseg.io.store import IMAGE, REPORT, Store
from bbseg.report import pictures
from bbseg.report.colour_space import colour_space
from bbseg.stages.calibrate import used_channels
from bbseg.stages.projections import palette, project, to_bytes
from bbseg.stages.revision import doubts

ADVICE = "advice.json"
MOST_NEURONS = 1000
MOST_DOUBTS = 6


def build(runner: Runner, store: Store) -> None:
    """Write the page. Voxels are read only if the stored projections are out of date."""
    import jinja2

    geometry, record, log = store.geometry, store.record(), Log.read(store.root)
    with ThreadPoolExecutor(2) as pool:  # so that these single tasks do not idle the other workers
        doubting = pool.submit(runner.call, _doubts, store)
        advice = pool.submit(advice_on_image, runner, store)
        projections = project(runner, store)
    table = store.tables.read_table("supervoxels")
    summary = summarise(table)
    merges, splits = doubting.result()
    doubted = [neuron for doubt in (*merges, *splits) for neuron in doubt[:-1]]
    listed = np.isin(summary["neuron"], doubted)
    order = np.lexsort((-summary["voxels"], -summary["confidence"].round(2), summary["fragment"]))
    listed[order[:MOST_NEURONS]] = True
    neurons = {name: column[order[listed[order]]] for name, column in summary.items()}
    size_um = np.multiply(geometry.shape, geometry.voxel_size_um)
    seconds = {stage: s for stage, s in record["timings"].items() if stage != "report"}
    total = sum(seconds.values())
    template = resources.files(__name__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(template).render(
        name=store.root.url.rsplit("/", 1)[-1],
        edit=f"bbseg edit {quote(store.root.url)}",
        geometry=geometry,
        size_um=size_um.tolist(),
        bar_um=_round_length(size_um[2] / 4),
        channels=zip(geometry.channel_names, _channel_colours(geometry), strict=True),
        count=len(listed),
        fragments=int(summary["fragment"].sum()),
        warnings=[*log.warnings(), *record["warnings"], *advice.result()],
        overviews=pictures.overviews(projections, table["neuron"]),
        panels=pictures.panels(projections, table["neuron"], neurons["neuron"]),
        neurons=list(_rows(store, neurons)),
        plot=colour_space(table, neurons, geometry.channel_names) if listed.any() else None,
        merges=merges,
        splits=splits,
        edits=log.entries,
        settings=list(_flattened({"source": record["input"]["source"], **record["settings"]})),
        timings=[(stage, duration(s)) for stage, s in [*seconds.items(), ("total", total)]],
    )
    store.root.write_bytes(REPORT, page.encode(errors="replace"))


def advice_on_image(runner: Runner, store: Store) -> list[str]:
    """It is kept with the image's copy, and so lasts as long as that does."""
    folder = store.work("copy")
    if not folder.exists(ADVICE):
        folder.write_json(ADVICE, runner.call(_assess, store))
    return folder.read_json(ADVICE)


def _assess(store: Store) -> tuple[str, ...]:
    """The run has warned of the channels that it left out."""
    from bbseg.quality import assess

    image: Any = store.root.array(IMAGE)
    geometry, used = store.geometry, used_channels(store)
    names = [geometry.channel_names[c] for c in used]
    size_um, block = geometry.voxel_size_um, geometry.block
    return assess(
        lambda box: image[:, *box][used], image.shape, image.dtype, names, size_um, block
    ).advice


def _doubts(store: Store) -> tuple[list[Any], list[Any]]:
    table = store.tables.read_table("supervoxels")
    neuron = table["neuron"] * (table["voxels"] > 0)
    return doubts(store, neuron, MOST_DOUBTS) if neuron.any() else ([], [])


def _round_length(most: float) -> float:
    """The longest of 1, 2, 5, 10... that is at most `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return max((step * power for step in (2, 5) if step * power <= most), default=power)


def _channel_colours(geometry: Geometry) -> list[str]:
    colours = palette(geometry.channels)
    colours -= min(colours.min(), 0)
    colours = to_bytes(colours / colours.max(axis=1, keepdims=True))
    return [f"#{colour.tobytes().hex()}" for colour in colours]


def _rows(store: Store, neurons: Table) -> Iterator[dict[str, Any]]:
    geometry, corner = store.geometry, first_voxel(store)
    columns = {
        "id": neurons["neuron"],
        "label_colour": pictures.label_colours(neurons["neuron"]),
        "volume_um3": neurons["voxels"] * np.prod(geometry.voxel_size_um),
        "supervoxels": neurons["supervoxels"],
        "confidence": neurons["confidence"],
        "fragment": neurons["fragment"],
        "span_um": np.linalg.norm(
            (neurons["stop"] - neurons["start"]) * geometry.voxel_size_um, axis=1
        ),
        "start": neurons["start"] + corner,
        "stop": neurons["stop"] + corner,
        "colour": neurons["colour"],
    }
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None:
            yield prefix + name, value
