"""What speaks for and against a link: the courses, widths, light and hue of the arms that meet."""

import numpy as np

from bbseg.fibres.courses import Courses
from bbseg.fibres.gaps import Paths
from bbseg.fibres.network import Arcs, Evidence, both_ways, reverse
from bbseg.fibres.rods import Rods
from bbseg.fibres.statistics import Statistics
from bbseg.graph.colour.spread import unit
from bbseg.kernels.columns import Columns, chosen
from bbseg.kernels.vectors import dots, lengths

# Links that start within this length of a tip are rivals for it.
TIP_ZONE = 9.0
# Beyond so many voxels, a fibre's size says more about the field than about the fibre.
LARGE_VOXELS = 1500
# A soma has a say within so many of its radii.
SOMA_SIGHT = 12.0
SCALES = ("short", "middle", "long")
# Those of the stack that bear on a link.
TRAITS = ("channels", "brightness_step", "repeats", "specks", "somata", "greyness")


def link_evidence(
    links: Columns,
    rods: Rods,
    courses: Courses,
    paths: Paths,
    fibre_voxels: np.ndarray,
    stats: Statistics,
) -> Arcs:
    """On links with (m, 2) `pairs`, and a graph's `contact` and `neck`.

    `fibre_voxels` are those of each supervoxel's fibre.
    """
    a, b = both_ways(links["pairs"])
    step = (rods.centre[b] - rods.centre[a]).astype(np.float32)
    far = lengths(step).clip(1e-3)
    way, contact = step / far[:, None], np.tile(links["contact"], 2)
    back = courses.behind(way)
    path, light = paths.between(a, b, len(rods.voxels))
    axis = rods.axis[a] * (1 - rods.extent[a, 1] / rods.extent[a, 2])[:, None]
    evidence: Evidence = {
        "apart": np.log1p(far),
        "gap": np.tile(np.arcsinh(rods.gaps(*links["pairs"].T) / 2), 2),
        "contact": np.log1p(contact),
        "neck": np.tile(links["neck"], 2) / contact.clip(1) / np.exp(rods.brightness[a]),
        "along_z": np.abs(way[:, 0]),
        "path_straight": np.where(path > 0, far / path.clip(1e-3), 0),
        "path_light": np.log1p(light.clip(max=3)),
        "aligned": np.abs(dots(axis, way)),
        **chosen(_own(rods, fibre_voxels), a),
        **rods.against(a, b),
        **rods.colours_apart(a, b, stats.how.tolerance),
        **_geometry(courses, back, way, axis, rods.centre[b]),
        **_looks(courses, back, rods, a, stats.how.tolerance),
        **_by_somata(rods, a, courses.headings[1][back], way),
        **{f"stack_{name}": stats.evidence[f"stack_{name}"] for name in TRAITS},
    }
    shorter = courses.first + (courses.length[courses.first + 1] < courses.length[courses.first])
    tips = np.where(
        (courses.length[shorter] < TIP_ZONE) & ~courses.in_soma[shorter], courses.end[shorter], a
    )
    return Arcs(evidence, np.unique(tips, return_inverse=True)[1])


def _own(rods: Rods, fibre_voxels: np.ndarray) -> Columns:
    means = ("contrast", "slender", "ways", "uneven", "crowded", "in_soma")
    found = {
        "voxels": np.log(rods.voxels),
        "fibre_voxels": np.log(fibre_voxels.clip(max=LARGE_VOXELS)),
        **{name: rods.table[name] / rods.table["trust"] for name in ("rank", "as_bright")},
        **{name: rods.table[name] / rods.voxels for name in means},
    }
    return {name: column.astype(np.float32) for name, column in found.items()}


def _geometry(
    courses: Courses, back: np.ndarray, way: np.ndarray, axis: np.ndarray, goal: np.ndarray
) -> Evidence:
    """Of the arms `back` of the arcs, and of the arms that go on past them."""
    on, place, headings = back ^ 1, courses.place[back], [each[back] for each in courses.headings]
    heading, onward, offset = headings[1], courses.headings[1][on], (goal - place).astype("f4")
    across = reverse(place) - place
    return {
        "arm": np.log1p(courses.length[back]),
        "arm_unbranched": np.log1p(courses.unbranched[back]),
        "arm_in_soma": courses.in_soma[back],
        "onward": np.log1p(courses.length[on]),
        **{f"straight_{n}": -dots(h, reverse(h)) for n, h in zip(SCALES, headings, strict=True)},
        "towards_short": dots(headings[0], way),
        "towards_middle": dots(heading, way),
        "across": dots(heading, across) / lengths(across).clip(1e-3),
        "miss": np.log1p(lengths(offset - heading * dots(offset, heading)[:, None])),
        "kinked": dots(headings[0], heading),
        "goes_on": -dots(heading, onward),
        "other_onward": -dots(heading, reverse(onward)),
        "other_axis": np.abs(dots(heading, reverse(axis))),
    }


def _by_somata(rods: Rods, own: np.ndarray, heading: np.ndarray, way: np.ndarray) -> Evidence:
    """Near a soma, stems point at it."""
    soma, radii = (each[own] for each in rods.nearest_soma)
    inward = unit(rods.centre[soma] - rods.centre[own]) * (radii < SOMA_SIGHT)[:, None]
    return {
        "soma_away": np.log1p(radii.clip(max=SOMA_SIGHT)),
        "soma_ahead": dots(heading, inward),
        "soma_this_way": dots(way, inward),
    }


def _looks(
    courses: Courses, back: np.ndarray, rods: Rods, own: np.ndarray, tolerance: float
) -> Evidence:
    trait, near, far = courses.trait, courses.near[back], courses.far[back]
    close, wide, width = trait("brightness", near), trait("brightness", far), trait("width", near)
    found: Evidence = {
        **{name: trait(name, far) for name in ("width", "contested")},
        "near_width": width - reverse(width),
        "near_brightness": close - reverse(close),
        "far_brightness": wide - reverse(wide),
        "own_brightness": rods.brightness[own] - close,
        "onward_brightness": trait("brightness", courses.near[back ^ 1]) - close,
        "beaded": np.sqrt((trait("brightness_square", far) - wide**2).clip(0)),
    }
    close, wide = trait("hue", near), trait("hue", far)
    others = {
        "near_hue": (close, reverse(close)),
        "far_hue": (wide, reverse(wide)),
        "other_hue": (close, reverse(rods.hue[own])),
        "drift": (close, wide),
    }
    return found | {n: np.log(lengths(x - y) / tolerance + 0.003) for n, (x, y) in others.items()}
