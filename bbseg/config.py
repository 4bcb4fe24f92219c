"""Every setting and its default, once. Those of lengths and sizes are in `sizes.py`."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]
Denoiser = Literal["bilateral", "builtin", "bm4d", "none"]
Span = tuple[NonNegativeInt | None, PositiveInt | None]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Input(Section):
    """Which part of the input to read, and what its file does not say."""

    axes: str | None = None
    voxel_size_um: tuple[Positive, Positive, Positive] | None = None
    channels: tuple[NonNegativeInt | str, ...] | None = None
    time: NonNegativeInt | None = None
    scene: NonNegativeInt | str | None = None
    roi: tuple[Span, Span, Span] | None = None


class Scale(Section):
    """The grid on which the stack is segmented."""

    bin_voxels: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None  # None: measured
    even_stripes: bool = True


class Correction(Section):
    """Registration, unmixing, and what else makes a stack a plain one."""

    align: bool = True  # the channels, and the slices
    invert: bool = True  # if the neurons are dark on a bright ground
    erase_scale_bars: bool = True
    shifts_voxels: tuple[tuple[float, ...], ...] | None = None
    mixing: tuple[tuple[float, ...], ...] | None = None


class Calibration(Section):
    """What the stages' intensities are measured in."""

    # "noise": deviations of the measured noise, with shot noise stabilised and haze removed.
    # "range": each channel from its background (0) to its brightest (1).
    units: Literal["noise", "range"] = "noise"


class Denoising(Section):
    method: Denoiser = "bilateral"
    sigma: Positive = 1.0


class Supervoxels(Section):
    """From voxels to basins: a few touching voxels of one colour."""

    threshold: Positive | None = None  # the paper's θ at 4 channels; None: measured
    basins: Literal["foreground", "everywhere"] = "foreground"
    glow: Share = 0.35  # voxels under this share of the ridge beside them are its blur
    flooding: Positive = 0.75  # the paper's f
    hue_range: Positive | None = 0.25
    channel_range: Positive | None = None  # the paper's p
    somata: bool = True
    least_divided_voxels: Annotated[int, Field(ge=2)] | None = None
    reach_voxels: Annotated[float, Field(ge=1, le=4)] | None = None  # the paper's εs


class Merging(Section):
    """From basins to supervoxels."""

    rules: Literal["learned", "paper"] = "learned"
    tolerance: Positive = 2.75
    length_voxels: Positive | None = None


class Clustering(Section):
    """From supervoxels to neurons."""

    affinity: Literal["learned", "paper"] = "learned"
    reliable_voxels: PositiveInt | None = None  # the paper's ts
    least_neuron_voxels: PositiveInt | None = None
    tolerance: Positive = 1.0
    join_by_colour: bool | None = None  # None: weighed for each pair
    correct_fading: bool = True
    gap_voxels: Annotated[float, Field(ge=0, le=100)] | None = None


class Painting(Section):
    refine: bool = True


class Settings(Section):
    preset: Literal["auto", "paper"] = "auto"
    neurons: PositiveInt | None = None
    block: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    keep_intermediates: bool = True
    copy_input: bool = True
    input: Input = Input()
    scale: Scale = Scale()
    correction: Correction = Correction()
    calibration: Calibration = Calibration()
    denoising: Denoising = Denoising()
    supervoxels: Supervoxels = Supervoxels()
    merging: Merging = Merging()
    clustering: Clustering = Clustering()
    painting: Painting = Painting()

    @property
    def needs_faint_light(self) -> bool:
        """Whether the foreground may take in light that is hardly above the noise."""
        given = self.supervoxels.threshold
        low = given is not None and given < 2 * self.denoising.sigma
        return low or self.calibration.units != "noise"


PAPER: dict[str, dict[str, Any]] = {
    "scale": {"bin_voxels": (1, 1, 1), "even_stripes": False},
    "correction": {"align": False, "invert": False, "erase_scale_bars": False},
    "calibration": {"units": "range"},
    "denoising": {"method": "builtin", "sigma": 1 / 8},
    "supervoxels": {
        "threshold": 0.1,
        "basins": "everywhere",
        "glow": 0.0,
        "somata": False,
        "flooding": 0.01,
        "hue_range": None,
        "channel_range": 0.5,
    },
    "merging": {"rules": "paper"},
    "clustering": {"affinity": "paper", "correct_fading": False},
    "painting": {"refine": False},
}


def with_preset(values: dict[str, Any]) -> dict[str, Any]:
    """`values`, with their preset's wherever they give none."""
    preset = PAPER if values.get("preset") == "paper" else {}
    return values | {name: section | values.get(name, {}) for name, section in preset.items()}
