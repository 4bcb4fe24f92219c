"""Filling in the page."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from shlex import quote
from typing import Any

import numpy as np

from bbseg.files.folder import Table
from bbseg.grid import Geometry
from bbseg.kernels.columns import chosen
from bbseg.light.projections import palette, to_bytes
from bbseg.light.scale import stage as scale
from bbseg.output.report import pictures
from bbseg.output.report.advice import advice_on_image
from bbseg.output.report.colour_space import colour_space
from bbseg.output.report.overlays import overlay
from bbseg.output.report.places import place_pictures
from bbseg.proofreading.questions.asker import Asker
from bbseg.proofreading.questions.question import Question
from bbseg.read.in_place import with_input
from bbseg.store.edit_log import Log
from bbseg.store.frame import first_voxel, spelled
from bbseg.store.layout import REPORT, Store
from bbseg.store.summary import KINDS, counted
from bbseg.trees.kept import KeptTrees, forget_others
from bbseg.trees.stage import skeletonise
from bbseg.trees.trees import Skeleton, measure
from bbseg.workers.progress import duration, say
from bbseg.workers.runner import Runner

MOST_NEURONS, MOST_PLOTTED = 1000, 10_000
MOST_QUESTIONS = 12
# In working voxels. Tracing more would hold up the end of a run. Of a result with more, the surest
# neurons are traced until this share of that is reached. An export traces the rest.
TRACED_VOXELS, SAMPLED = 400_000, 0.15


def build(runner: Runner, store: Store) -> None:
    """Write the page. It reads the voxels around the questions, and traces what has changed."""
    if trouble := (store := with_input(store)).input_trouble:
        trouble = f"New trees and the pictures of the questions are left out. {trouble}"
        say(f"Warning: {trouble}")
    geometry, record, log = store.geometry, store.record(), Log.read(store.root)
    summary = store.supervoxels().summary()
    summary["checked"] = np.isin(summary["neuron"], list(log.checked()))
    order = np.lexsort(
        (-summary["voxels"], -summary["confidence"].round(2), summary["kind"] != "neuron")
    )
    neurons = chosen(summary, order[:MOST_NEURONS])
    asker, ids = Asker(store), neurons["neuron"]
    asker.prepare(runner)
    reduced = pictures.reduced(runner, store, ids)
    forget_others(store, summary["neuron"])
    # Long single tasks come last and together, so that no short one waits behind them.
    with ThreadPoolExecutor(4) as pool:
        asking = pool.submit(_questions, runner, asker, store)
        advice = pool.submit(advice_on_image, runner, store)
        plotted = chosen(summary, order[:MOST_PLOTTED])
        plot = pool.submit(runner.call, colour_space, store, plotted) if len(order) else None
        drawing, trees, shapes = pool.submit(pictures.draw, store, *reduced), {}, {}
        for neuron, tree in _trees(runner, store, neurons):
            shapes[neuron] = measure(tree)
            if panel := drawing.result().panels.get(neuron):
                trees[neuron] = overlay(tree, panel, geometry.origin_um)
    size_um = np.multiply(geometry.shape, geometry.voxel_size_um)
    seconds = {stage: s for stage, s in record["timings"].items() if stage != "report"}
    total = sum(seconds.values())
    page = rendered(
        "page.html",
        name=store.root.url.rsplit("/", 1)[-1],
        result=quote(store.root.url),
        geometry=geometry,
        scale=scale.described(store),
        size_um=size_um.tolist(),
        bar_um=_round_length(size_um[2] / 4),
        channels=zip(geometry.channel_names, _channel_colours(geometry), strict=True),
        count=len(order),
        found=counted(summary["kind"]),
        kinds=KINDS,
        warnings=[*filter(None, [trouble]), *log.warnings(), *record["warnings"], *advice.result()],
        overviews=drawing.result().overviews,
        panels=drawing.result().panels,
        trees=trees,
        shapes=shapes,
        neurons=list(_rows(store, neurons)),
        plot=plot and plot.result(),
        questions=asking.result(),
        spelled=spelled,
        edits=log.entries,
        settings=list(_flattened({"source": record["input"]["source"], **record["settings"]})),
        timings=[(stage, duration(s)) for stage, s in [*seconds.items(), ("total", total)]],
    )
    store.root.write_bytes(REPORT, page)


def rendered(template: str, /, **values: Any) -> bytes:
    import jinja2

    text = resources.files(__package__).joinpath(template).read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(text).render(**values).encode(errors="replace")


def _trees(runner: Runner, store: Store, neurons: Table) -> Iterator[tuple[int, Skeleton]]:
    """Those of the first `neurons`, and any others that have been traced before."""
    ids, bins = neurons["neuron"].astype(np.int64), math.prod(scale.working(store).bins)
    most, upto = TRACED_VOXELS * bins * (not store.input_trouble), neurons["voxels"].cumsum()
    first = upto <= most
    if not first.all():
        first &= upto - neurons["voxels"] < SAMPLED * most
    yield from skeletonise(runner, store, np.sort(ids[first]))
    kept = KeptTrees(store, store.supervoxels(), ids[~first])
    for neuron in ids[~first].tolist():
        if tree := kept.read(neuron):
            yield neuron, tree


def _questions(runner: Runner, asker: Asker, store: Store) -> list[tuple[Question, list[str]]]:
    questions = runner.call(asker.questions, MOST_QUESTIONS)
    if store.input_trouble:
        return [(question, []) for question in questions]
    drawn = runner.gather([runner.submit(place_pictures, each, store) for each in questions])
    return list(zip(questions, drawn, strict=True))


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
        "kind": neurons["kind"],
        "checked": neurons["checked"],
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
