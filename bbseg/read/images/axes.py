"""What each axis of an image means: as recorded, as the user says, or as is beyond doubt."""

import itertools
import re
from pathlib import PurePath

from bbseg.errors import BbsegError
from bbseg.read.images.image import Image

# Without names, an axis is taken for channels only if it is this short and all others are long.
_FEW = 8
_MANY = 16
_LETTERS = "TCZYXS"
_MOST_DYES = 5
# What programs call a channel that has no name.
_NUMBERED = re.compile(r"(c|ch|channel)?([\W_]*\d\d?(?!\d))*\W*", re.IGNORECASE)


class AmbiguousAxesError(BbsegError):
    """The file can be described, but only the user can say how to read it."""


def resolve_axes(image: Image, given: str | None, source: str) -> tuple[str, tuple[str, ...]]:
    """A letter for each dimension ("-" for a spare one of length 1), and what was assumed."""
    if given is not None:
        return _given_axes(image, given.strip().upper(), source), ()
    letters = list(image.axes)
    if not {"Y", "X"} & set(letters) and letters.count("Q") >= 2:
        unnamed = [i for i, letter in enumerate(letters) if letter == "Q"]
        if len(unnamed) > 2 and image.shape[unnamed[-1]] <= _FEW < image.shape[unnamed[-2]]:
            unnamed.pop()  # channels last
        letters[unnamed[-2]], letters[unnamed[-1]] = "Y", "X"
    letters = [
        "-" if n == 1 and letter not in "YX" else letter
        for letter, n in zip(letters, image.shape, strict=True)
    ]
    if "O" in letters:
        raise _other_axis(image, letters, source)
    if "N" in letters:
        raise _whole_stacks(image, letters, source)
    unknown = [i for i, letter in enumerate(letters) if letter == "Q"]
    lacking = "Z" * ("Z" not in letters) + "C" * (not {"C", "S"} & set(letters))
    reading = _only_reading([image.shape[i] for i in unknown], lacking)
    if reading is not None:
        axes = _filled(letters, unknown, reading)
        if _is_sound(axes):
            shown = "×".join(str(n) for n, a in zip(image.shape, axes, strict=True) if a != "-")
            note = (
                f"{source} does not name all its axes; reading {shown} as {axes.replace('-', '')}. "
                "If that is wrong, give the order with --axes."
            )
            return axes, (note,) if unknown else ()
    pool = (lacking + "T" * ("T" not in letters))[: max(len(unknown), len(lacking))]
    options = [
        _filled(letters, unknown, order) for order in itertools.permutations(pool, len(unknown))
    ]
    flags = [f"--axes {axes.replace('-', '')}" for axes in options if _is_sound(axes)][:6]
    raise AmbiguousAxesError(
        f"The axes of {source} are ambiguous: found {image.outline()}, where Q is unnamed. "
        f"Give their order with {' or '.join(flags) or '--axes, such as --axes TZCYX'}."
    )


def check_channels(image: Image, axes: str, source: str) -> None:
    """Refuse slices that pass for channels, as many programs tag them unless told otherwise."""
    lengths = dict(zip(axes, image.shape, strict=True))
    letter = max("CS", key=lambda letter: lengths.get(letter, 1))
    count, slices = lengths.get(letter, 1), lengths.get("Z", 1)
    is_named = image.is_spectral or not all(map(_NUMBERED.fullmatch, image.channel_names))
    if is_named or count <= (_MOST_DYES if slices == 1 else max(slices, _FEW)):
        return
    as_tagged = axes.replace("-", "")
    as_slices = as_tagged.translate({ord(letter): "Z", ord("Z"): letter})
    raise AmbiguousAxesError(
        f"{source} is {image.outline()}: {count} unnamed channels of {slices} "
        f"slice{'s' * (slices > 1)}, as when slices are saved as channels. If they are slices, "
        f"give --axes {as_slices}; if they are channels, --axes {as_tagged}."
    )


def _other_axis(image: Image, letters: list[str], source: str) -> BbsegError:
    as_time = "".join(letters).replace("-", "").replace("O", "T")
    choice = f" To read just one, give --axes {as_time} --time 0." * _is_sound(as_time)
    return BbsegError(
        f"{source} is {image.outline()}, where O counts neither slices nor channels but "
        f"{image.other_axis or 'something else'}. Combine them in the microscope's software "
        f"first.{choice}"
    )


def _whole_stacks(image: Image, letters: list[str], source: str) -> BbsegError:
    as_channels = "".join(letters).replace("-", "").replace("N", "C").replace("Q", "Z")
    first, last = ("/".join(PurePath(image.paths[end]).parts[-2:]) for end in (0, -1))
    return AmbiguousAxesError(
        f"{source} holds {image.shape[letters.index('N')]} separate stacks, from {first} to "
        f"{last}, and nothing says that they are channels of one specimen. Segment each on its "
        "own, by giving its file, its folder or a pattern in quotes."
        + f" If they are channels, give --axes {as_channels}."
        * _is_sound(as_channels)
    )


def _only_reading(lengths: list[int], lacking: str) -> str | None:
    if not lengths:
        return ""
    if len(lengths) == len(lacking) == 1:
        return lacking if lacking == "Z" or lengths[0] < _MANY else None
    if lacking == "ZC" and len(lengths) == 1 and lengths[0] > _FEW:
        return "Z"
    if lacking == "ZC" and len(lengths) == 2 and min(lengths) <= _FEW and max(lengths) >= _MANY:
        return "CZ" if lengths[0] <= _FEW else "ZC"
    return None


def _filled(letters: list[str], places: list[int], reading: str | tuple[str, ...]) -> str:
    chosen = dict(zip(places, reading, strict=True))
    return "".join(chosen.get(i, letter) for i, letter in enumerate(letters))


def _is_sound(axes: str) -> bool:
    named = axes.replace("-", "")
    return len(set(named)) == len(named) and {"Y", "X"} <= set(named) <= set(_LETTERS)


def _given_axes(image: Image, given: str, source: str) -> str:
    if not _is_sound(given) or "-" in given:
        raise BbsegError(
            f"--axes {given} is not an order of axes. Use Y, X and any of Z, C (channel), "
            f"T (time) and S (RGB), each once, as in ZCYX; {source} is {image.outline()}."
        )
    # Axes of length 1 may be left out or added: programs differ in whether they show them.
    single = [i for i, n in enumerate(image.shape) if n == 1]
    spare = sorted(single, key=lambda i: image.axes[i] in given)
    spare = spare[: max(len(image.shape) - len(given), 0)]
    present = "".join(letter for letter in given if letter in image.axes)
    if len(given) > len(image.shape) and present == image.axes:
        given = present
    if len(given) + len(spare) != len(image.shape):
        raise BbsegError(
            f"--axes {given} names {len(given)} axes, but {source} is {image.outline()}. "
            "Give one letter for each of its axes."
        )
    letters = iter(given)
    return "".join("-" if i in spare else next(letters) for i in range(len(image.shape)))
