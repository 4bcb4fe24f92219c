"""Every setting and its default, once."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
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


class Correction(Section):
    """Channel alignment and unmixing."""

    align: bool = True
    shifts_voxels: tuple[tuple[float, ...], ...] | None = None
    mixing: tuple[tuple[float, ...], ...] | None = None


class Denoising(Section):
    method: Literal["builtin", "bm4d", "none"] = "builtin"


class Settings(Section):
    preset: Literal["auto", "paper"] = "auto"
    neurons: PositiveInt | None = None
    block: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    keep_intermediates: bool = True
    input: Input = Input()
    correction: Correction = Correction()
    denoising: Denoising = Denoising()
