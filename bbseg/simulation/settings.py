"""What a simulation can vary, and the defaults."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from bbseg.config import Positive, Section

Share = Annotated[float, Field(ge=0, le=1)]
Voxels = Annotated[float, Field(ge=0, le=20)]
Width = Annotated[float, Field(ge=0.1, le=50)]  # µm


class Microscope(Section):
    """What happens to the light between the dye and the file."""

    blur_voxels: tuple[Voxels, Voxels, Voxels] = (1.0, 0.6, 0.6)  # Gaussian σ
    photons: Annotated[float, Field(gt=0, le=1e9)] = 120  # caught from a voxel of colour 1
    offset_counts: Annotated[float, Field(ge=0, lt=4095)] = 100  # out of 4095, whatever `bits`
    uneven: Annotated[float, Field(ge=0, le=2)] = 0.35  # σ of log brightness along a neuron
    fading: Annotated[float, Field(ge=0, lt=1)] = 0.3  # share of light lost at the last slice
    haze: Share = 0.025  # background light, as a colour
    cross_talk: Share = 0.0  # share of each dye's light that the next channel also sees
    shift_voxels: Voxels = 0.0  # each channel's distance from the first
    shift_growth_voxels: Voxels = 0.0  # the last channel's further z shift at the last slice
    membrane_um: Positive | None = None  # if given, only this depth below the surface is bright
    beads: Annotated[float, Field(ge=0, le=2)] = 0.0  # σ of log brightness over about a µm
    hue_drift: Share = 0.0  # σ of each dye's log share along a neuron
    scatter: Share = 0.0  # share of the light that is spread five times as far as the blur
    autofluorescence: Share = 0.0  # the tissue's own light, as a colour
    texture: Share = 0.35  # σ of its logarithm over about a µm
    puncta: Annotated[float, Field(ge=0, le=1e4)] = 0.0  # per channel and million voxels
    tile_steps: Share = 0.0  # range of the background among stitched tiles, as a colour
    slice_steps: Share = 0.0  # and among slices
    smoothing_voxels: Voxels = 0.0  # Gaussian σ in y and x, after the noise
    padding_voxels: NonNegativeInt = 0  # width of a border of zeros
    counterstain: Literal["transmitted", "neuropil", "nuclei"] | None = None  # in the last channel
    partial_volume: bool = False  # a neurite thinner than a voxel lights it only in part
    thinning: Annotated[float, Field(ge=0, le=2)] = 0.0  # brightness goes as radius to this power
    gaps: Share = 0.0  # dark stretches per µm of thin neurite
    soma_gain: Annotated[float, Field(gt=0, le=1000)] | None = None  # against its neurites
    nucleus: Share = 0.0  # share of a soma's light that its nucleus lacks
    hue_gradient: Share = 0.0  # σ of the change in each dye's log share from root to farthest tip
    spine_hue: Share = 0.0  # σ of each dye's log share in a neuron's spines, against their shaft
    halo: Share = 0.0  # share of the neurons' light that goes into the blur's wide skirts
    halo_um: tuple[Width, Width, Width] = (5.0, 2.5, 2.5)  # Gaussian σ of the skirts
    # Spherical aberration moves the skirts along z by this many of their σ.
    aberration: Annotated[float, Field(ge=-3, le=3)] = 0.0
    dye_texture: Share = 0.0  # mottled background that each dye has to itself, as a colour
    lipofuscin: Annotated[int, Field(ge=0, le=100_000)] = 0  # clusters of granules
    vessels: Annotated[int, Field(ge=0, le=1000)] = 0
    debris_light: Positive = 0.7  # of those two, as a colour
    stripes: Share = 0.0  # σ of the log of a light sheet's brightness
    stripe_um: Width = 1.5
    stripe_axis: Literal["x", "y"] = "x"  # along which the stripes run
    mask_below: NonNegativeFloat = 0.0  # pixels dimmer than this colour are set to 0
    bits: Literal[8, 12, 16] = 12
    quick: bool = False  # other pixels with the same statistics, in less time


class Simulation(Section):
    """The defaults are those of the paper's figure 3."""

    neurons: NonNegativeInt = 9
    channels: Annotated[int, Field(ge=1, le=64)] = 4
    shape: tuple[PositiveInt, PositiveInt, PositiveInt] = (100, 200, 200)
    voxel_size_um: tuple[Positive, Positive, Positive] = (0.5, 0.4, 0.4)
    colour_step: Share = 0.04  # the paper's σ1
    noise: NonNegativeFloat | None = None  # the paper's σ2; see `white_noise`
    anchored: Share = 0.1  # the paper's r: share of voxels that have the neuron's own colour
    saturation: Positive = 1.0  # the paper's M
    placements: NonNegativeInt = 8  # shifts and turns tried per neuron; 0 leaves it where it is
    layout: Literal["slab", "volume", "tracts", "fibres", "cells", "cortex"] = "slab"
    radius_um: Annotated[float, Field(gt=0, le=20)] = (
        0.45  # of the thinnest twigs, where the shapes give none
    )
    foreground: Annotated[float, Field(gt=0, le=0.5)] | None = None  # aim of generated arbors
    somata: bool = False
    soma_um: Annotated[float, Field(ge=1, le=200)] = 15.0  # diameter, in the layout "cortex"
    spines: Annotated[float, Field(ge=0, le=10)] = 0.0  # per µm of dendrite
    colours: Literal["random", "on-off", "copies"] = "random"
    dimmest: Annotated[float, Field(gt=0, le=1)] = 1.0  # neurons are this to 1 times as bright
    microscope: Microscope | None = None
    seed: NonNegativeInt = 0

    @property
    def white_noise(self) -> float:
        """Under the microscope most noise is shot noise, and this is only the detector's."""
        if self.noise is not None:
            return self.noise
        return 0.005 if self.microscope else 0.1

    @property
    def size_um(self) -> tuple[float, ...]:
        return tuple(n * size for n, size in zip(self.shape, self.voxel_size_um, strict=True))
