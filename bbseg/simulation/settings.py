"""What a simulation can vary, and the defaults. Each setting is a flag, with this help."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from bbseg.config import Positive, Section, Share

Voxels = Annotated[float, Field(ge=0, le=20)]
Width = Annotated[float, Field(ge=0.1, le=50)]  # µm


class Microscope(Section):
    """What happens to the light between the dye and the file."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    blur_voxels: tuple[Voxels, Voxels, Voxels] = (1.0, 0.6, 0.6)
    """Gaussian σ as Z,Y,X."""
    photons: Annotated[float, Field(gt=0, le=1e9)] = 120
    """Photons from a voxel of colour 1; fewer give more shot noise."""
    offset_counts: Annotated[float, Field(ge=0, lt=4095)] = 100
    """Pixel value of no light, out of 4095."""
    uneven: Annotated[float, Field(ge=0, le=2)] = 0.35
    """σ of the logarithm of brightness along a neuron."""
    fading: Annotated[float, Field(ge=0, lt=1)] = 0.3
    """Share of the light lost by the last slice, roughly; channels differ."""
    haze: Share = 0.025
    """Smooth background light, where 1 is a bright neuron."""
    cross_talk: Share = 0.0
    """Share of each dye's light that the next channel also sees."""
    shift_voxels: Voxels = 0.0
    """Distance of each channel from the first, in a random direction."""
    shift_growth_voxels: Voxels = 0.0
    """Further z shift that the last channel reaches by the last slice."""
    membrane_um: Positive | None = None
    """Label only this depth below the surface, so thick neurites and somata are hollow."""
    beads: Annotated[float, Field(ge=0, le=2)] = 0.0
    """σ of the logarithm of brightness over about a µm."""
    hue_drift: Share = 0.0
    """σ of the logarithm of each dye's share along a neuron."""
    scatter: Share = 0.0
    """Share of the light that spreads five times as far as the blur."""
    autofluorescence: Share = 0.0
    """The tissue's own light, which ends at its edge; 1 is a bright neuron."""
    texture: Share = 0.35
    """σ of the logarithm of that light over about a µm."""
    puncta: Annotated[float, Field(ge=0, le=1e4)] = 0.0
    """Specks of debris per channel and million voxels."""
    tile_steps: Share = 0.0
    """Range of the background among stitched tiles."""
    slice_steps: Share = 0.0
    """Range of the background among slices."""
    smoothing_voxels: Voxels = 0.0
    """Gaussian σ with which each noisy slice is smoothed."""
    padding_voxels: NonNegativeInt = 0
    """Width of a border of zeros."""
    counterstain: Literal["transmitted", "neuropil", "nuclei"] | None = None
    """What the last channel shows in place of a dye."""
    partial_volume: bool = False
    """A neurite thinner than a voxel lights it only in part."""
    thinning: Annotated[float, Field(ge=0, le=2)] = 0.0
    """A neurite's brightness goes as its radius to this power."""
    gaps: Share = 0.0
    """Dark stretches per µm of thin neurite."""
    soma_gain: Annotated[float, Field(gt=0, le=1000)] | None = None
    """Fill somata evenly, this many times as brightly as their neurites."""
    nucleus: Share = 0.0
    """Share of a soma's light that its nucleus lacks."""
    hue_gradient: Share = 0.0
    """σ of the change in the logarithm of each dye's share from root to tip."""
    spine_hue: Share = 0.0
    """σ of the logarithm of each dye's share in spines, against their shaft."""
    halo: Share = 0.0
    """Share of the neurons' light that goes into the blur's wide skirts."""
    halo_um: tuple[Width, Width, Width] = (5.0, 2.5, 2.5)
    """Gaussian σ of those skirts as Z,Y,X."""
    aberration: Annotated[float, Field(ge=-3, le=3)] = 0.0
    """Move the skirts along z by this many of their σ, as spherical aberration does."""
    dye_texture: Share = 0.0
    """Mottled background that each dye has to itself; 1 is a bright neuron."""
    lipofuscin: Annotated[int, Field(ge=0, le=100_000)] = 0
    """Number of clusters of granules that glow in every channel."""
    vessels: Annotated[int, Field(ge=0, le=1000)] = 0
    """Number of blood vessels, which do too."""
    debris_light: Positive = 0.7
    """Brightness of those two; 1 is a bright neuron."""
    stripes: Share = 0.0
    """σ of the logarithm of a light sheet's brightness."""
    stripe_um: Width = 1.5
    """Width of its stripes."""
    stripe_axis: Literal["x", "y"] = "x"
    """The axis along which they run."""
    mask_below: NonNegativeFloat = 0.0
    """Set pixels dimmer than this to 0; 1 is a bright neuron."""
    bits: Literal[8, 12, 16] = 12
    """Range of the pixel values."""
    quick: bool = False
    """Blur and add noise by faster methods, which give other pixels with the same statistics."""


class Simulation(Section):
    """The defaults are those of the paper's figure 3."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    neurons: NonNegativeInt = 9
    """Number of neurons."""
    channels: Annotated[int, Field(ge=1, le=64)] = 4
    """Number of colour channels."""
    shape: tuple[PositiveInt, PositiveInt, PositiveInt] = (100, 200, 200)
    """Size of the stack as Z,Y,X in voxels."""
    voxel_size_um: tuple[Positive, Positive, Positive] = (0.5, 0.4, 0.4)
    """Voxel size as Z,Y,X in µm."""
    colour_step: Share = 0.04
    """Step of the colour's random walk along a neuron (the paper's σ1)."""
    noise: NonNegativeFloat | None = None
    """White noise (the paper's σ2). Default: 0.1, or 0.005 with the microscope."""
    anchored: Share = 0.1
    """Share of a neuron's voxels that have exactly its colour (the paper's r)."""
    saturation: Positive = 1.0
    """Brightness at which the image saturates (the paper's M)."""
    placements: NonNegativeInt = 8
    """Shifts and turns tried for each neuron, to lessen overlap; 0 leaves it where it is."""
    layout: Literal["slab", "volume", "tracts", "fibres", "cells", "cortex"] = "slab"
    """Flat arbors in one layer, arbors throughout the stack, whole neurons with tracts and tufts,
    fibres that pass through, cell bodies alone, or large cells with long dendrites."""
    radius_um: Annotated[float, Field(gt=0, le=20)] = 0.45
    """Radius of the thinnest twigs, in generated arbors and wherever an SWC radius is 0."""
    foreground: Annotated[float, Field(gt=0, le=0.5)] | None = None
    """Share of the stack that generated arbors should fill, roughly, such as 0.05."""
    somata: bool = False
    """Give each neuron a cell body. In the cortex layout, bring it into the stack."""
    soma_um: Annotated[float, Field(ge=1, le=200)] = 15.0
    """Diameter of the cell bodies in the cortex layout."""
    spines: Annotated[float, Field(ge=0, le=10)] = 0.0
    """Spines per µm, on neurites of radius 0.3 µm or more."""
    colours: Literal["random", "on-off", "copies"] = "random"
    """Any colour, or colours that repeat: each dye on or off, or in a few copies."""
    dimmest: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Neurons are from this to 1 times as bright."""
    microscope: Microscope | None = None
    """Add blur, shot noise, an offset, uneven filling, fading and haze."""
    seed: NonNegativeInt = 0
    """Another seed gives another stack."""

    @property
    def white_noise(self) -> float:
        """Under the microscope most noise is shot noise, and this is only the detector's."""
        if self.noise is not None:
            return self.noise
        return 0.005 if self.microscope else 0.1

    @property
    def size_um(self) -> tuple[float, ...]:
        return tuple(n * size for n, size in zip(self.shape, self.voxel_size_um, strict=True))
