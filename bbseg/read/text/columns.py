"""What the names in a table's header mean."""

import re
from collections.abc import Sequence

from bbseg.read.units import length_um, plain_micro

VOXEL_WORDS = {"px", "pix", "pixel", "pixels", "vx", "vox", "voxel", "voxels"}
# For each role, the words that name it, the surest first.
_ROLES = {
    "group": ("group", "neuron", "seed", "label", "cell", "class", "cluster", "name", "id"),
    "growth": ("growth", "slope", "gradient", "drift", "per", "slice"),
    "channel": ("channel", "chan", "ch", "c"),
    "node": ("n", "node", "sample", "id", "index"),
    "type": ("type", "label", "structure"),
    "radius": ("radius", "r"),
    "parent": ("parent", "pid", "p"),
}
_AXIS_WORD = re.compile(r"(?:d|pos|shift)?([zyx])(?:pos|shift)?")
# napari and scikit-image number the axes, of which the last three are z, y and x.
_NUMBERED_AXIS = re.compile(r"(?:axis|centroid)[-_. ]?(-?\d)", re.IGNORECASE)


def words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", plain_micro(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def axis_columns(header: Sequence[str]) -> dict[str, int]:
    """The columns of those of z, y and x that are named. Of "z" and "growth of z", the plainer."""
    matches = ((_NUMBERED_AXIS.fullmatch(name), column) for column, name in enumerate(header))
    numbered = sorted((int(match[1]), column) for match, column in matches if match)
    if numbered:
        return {axis: column for axis, (_, column) in zip("xyz", numbered[::-1], strict=False)}
    found: dict[str, int] = {}
    for column in sorted(range(len(header)), key=lambda column: len(header[column])):
        axes = [match[1] for word in words(header[column]) if (match := _AXIS_WORD.fullmatch(word))]
        if len(axes) == 1:
            found.setdefault(axes[0], column)
    # Only as the first column: in Fiji's tables, where it comes later, "Slice" counts from 1.
    if header and header[0].lower() in ("slice", "plane", "section", "depth"):
        found.setdefault("z", 0)
    return found


def role_column(header: Sequence[str], role: str, taken: Sequence[int]) -> int | None:
    """The column that plays `role`, among those that are not `taken`."""
    free = sorted(set(range(len(header))) - set(taken), key=lambda c: (len(header[c]), c))
    return next((c for word in _ROLES[role] for c in free if word in words(header[c])), None)


def names_a_role(header: Sequence[str]) -> bool:
    return any(role_column(header, role, ()) is not None for role in ("group", "channel", "parent"))


def unit_um(name: str) -> float | None:
    """The length of the unit in a name such as "x (nm)", if it has one."""
    lengths = (length_um(1, word) for word in words(name) if word not in ("in", "m"))
    return next(filter(None, lengths), None)
