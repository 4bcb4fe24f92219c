"""`bbseg simulate`, `bbseg evaluate` and `bbseg demo`."""

from dataclasses import asdict, dataclass
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from bbseg.cli.options import Scheduler, Slurm, Workers, numbers
from bbseg.errors import BbsegError

if TYPE_CHECKING:
    from bbseg.simulation.scoring import Scores

Switch = Annotated[bool, Parameter(negative="", show_default=False)]


@Parameter(name="*", group="Tissue and colours")
@dataclass(frozen=True, kw_only=True)
class Tissue:
    """What is simulated.

    Parameters
    ----------
    neurons
        Number of neurons.
    channels
        Number of colour channels.
    shape
        Size of the stack as Z,Y,X in voxels.
    voxel_size
        Voxel size as Z,Y,X in µm.
    colour_step
        Step of the colour's random walk along a neuron (the paper's σ1).
    noise
        White noise (the paper's σ2). Default: 0.1, or 0.005 with the microscope.
    anchored
        Share of a neuron's voxels that have exactly its colour (the paper's r).
    saturation
        Brightness at which the image saturates (the paper's M).
    placements
        Shifts and turns tried for each neuron, to lessen overlap; 0 leaves it where it is.
    layout
        Flat arbors in one layer, arbors throughout the stack, whole neurons with tracts and tufts,
        fibres that pass through, cell bodies alone, or large cells with long dendrites.
    radius_um
        Radius of the thinnest twigs, in generated arbors and wherever an SWC radius is 0.
    foreground
        Share of the stack that generated arbors should fill, roughly, such as 0.05.
    somata
        Give each neuron a cell body. In the cortex layout, bring it into the stack.
    soma_um
        Diameter of the cell bodies in the cortex layout.
    spines
        Spines per µm, on neurites of radius 0.3 µm or more.
    colours
        Any colour, or colours that repeat: each dye on or off, or in a few copies.
    dimmest
        Neurons are from this to 1 times as bright.
    seed
        Another seed gives another stack.
    """

    neurons: int = 9
    channels: int = 4
    shape: str = "100,200,200"
    voxel_size: str = "0.5,0.4,0.4"
    colour_step: float = 0.04
    noise: float | None = None
    anchored: float = 0.1
    saturation: float = 1.0
    placements: int = 8
    layout: Literal["slab", "volume", "tracts", "fibres", "cells", "cortex"] = "slab"
    radius_um: float = 0.45
    foreground: float | None = None
    somata: Switch = False
    soma_um: float = 15.0
    spines: float = 0.0
    colours: Literal["random", "on-off", "copies"] = "random"
    dimmest: float = 1.0
    seed: int = 0


@Parameter(name="*", group="Microscope (any of these turns it on)")
@dataclass(frozen=True, kw_only=True)
class Optics:
    """How it is imaged.

    Parameters
    ----------
    microscope
        Add blur, shot noise, an offset, uneven filling, fading and haze.
    blur_voxels
        Gaussian σ as Z,Y,X. Default: 1,0.6,0.6.
    photons
        Photons from a voxel of colour 1; fewer give more shot noise. Default: 120.
    offset_counts
        Pixel value of no light, out of 4095. Default: 100.
    uneven
        σ of the logarithm of brightness along a neuron. Default: 0.35.
    fading
        Share of the light lost by the last slice, roughly; channels differ. Default: 0.3.
    haze
        Smooth background light, where 1 is a bright neuron. Default: 0.025.
    cross_talk
        Share of each dye's light that the next channel also sees. Default: 0.
    shift_voxels
        Distance of each channel from the first, in a random direction. Default: 0.
    shift_growth_voxels
        Further z shift that the last channel reaches by the last slice. Default: 0.
    membrane_um
        Label only this depth below the surface, so thick neurites and somata are hollow.
    beads
        σ of the logarithm of brightness over about a µm. Default: 0.
    hue_drift
        σ of the logarithm of each dye's share along a neuron. Default: 0.
    scatter
        Share of the light that spreads five times as far as the blur. Default: 0.
    autofluorescence
        The tissue's own light, which ends at its edge; 1 is a bright neuron. Default: 0.
    texture
        σ of the logarithm of that light over about a µm. Default: 0.35.
    puncta
        Specks of debris per channel and million voxels. Default: 0.
    tile_steps
        Range of the background among stitched tiles. Default: 0.
    slice_steps
        Range of the background among slices. Default: 0.
    smoothing_voxels
        Gaussian σ with which each noisy slice is smoothed. Default: 0.
    padding_voxels
        Width of a border of zeros. Default: 0.
    counterstain
        What the last channel shows in place of a dye.
    partial_volume
        A neurite thinner than a voxel lights it only in part.
    thinning
        A neurite's brightness goes as its radius to this power. Default: 0.
    gaps
        Dark stretches per µm of thin neurite. Default: 0.
    soma_gain
        Fill somata evenly, this many times as brightly as their neurites.
    nucleus
        Share of a soma's light that its nucleus lacks. Default: 0.
    hue_gradient
        σ of the change in the logarithm of each dye's share from root to tip. Default: 0.
    spine_hue
        σ of the logarithm of each dye's share in spines, against their shaft. Default: 0.
    halo
        Share of the neurons' light that goes into the blur's wide skirts. Default: 0.
    halo_um
        Gaussian σ of those skirts as Z,Y,X. Default: 5,2.5,2.5.
    aberration
        Move the skirts along z by this many of their σ, as spherical aberration does.
    dye_texture
        Mottled background that each dye has to itself; 1 is a bright neuron. Default: 0.
    lipofuscin
        Number of clusters of granules that glow in every channel. Default: 0.
    vessels
        Number of blood vessels, which do too. Default: 0.
    debris_light
        Brightness of those two; 1 is a bright neuron. Default: 0.7.
    stripes
        σ of the logarithm of a light sheet's brightness. Default: 0.
    stripe_um
        Width of its stripes. Default: 1.5.
    stripe_axis
        The axis along which they run. Default: x.
    mask_below
        Set pixels dimmer than this to 0; 1 is a bright neuron. Default: 0.
    bits
        Range of the pixel values. Default: 12.
    quick
        Blur and add noise by faster methods, which give other pixels with the same statistics.
    """

    microscope: Switch = False
    blur_voxels: str | None = None
    photons: float | None = None
    offset_counts: float | None = None
    uneven: float | None = None
    fading: float | None = None
    haze: float | None = None
    cross_talk: float | None = None
    shift_voxels: float | None = None
    shift_growth_voxels: float | None = None
    membrane_um: float | None = None
    beads: float | None = None
    hue_drift: float | None = None
    scatter: float | None = None
    autofluorescence: float | None = None
    texture: float | None = None
    puncta: float | None = None
    tile_steps: float | None = None
    slice_steps: float | None = None
    smoothing_voxels: float | None = None
    padding_voxels: int | None = None
    counterstain: Literal["transmitted", "neuropil", "nuclei"] | None = None
    partial_volume: Switch = False
    thinning: float | None = None
    gaps: float | None = None
    soma_gain: float | None = None
    nucleus: float | None = None
    hue_gradient: float | None = None
    spine_hue: float | None = None
    halo: float | None = None
    halo_um: str | None = None
    aberration: float | None = None
    dye_texture: float | None = None
    lipofuscin: int | None = None
    vessels: int | None = None
    debris_light: float | None = None
    stripes: float | None = None
    stripe_um: float | None = None
    stripe_axis: Literal["x", "y"] | None = None
    mask_below: float | None = None
    bits: Literal[8, 12, 16] | None = None
    quick: Switch = False


def simulation_values(tissue: Tissue, optics: Optics) -> dict[str, Any]:
    """The flags as values for `Simulation`."""
    values = asdict(tissue)
    values["shape"] = numbers(tissue.shape, "--shape", 3, int)
    values["voxel_size_um"] = numbers(values.pop("voxel_size"), "--voxel-size", 3, float)
    flags = asdict(optics).items()
    given = {name: value for name, value in flags if value is not None and value is not False}
    if optics.blur_voxels is not None:
        given["blur_voxels"] = numbers(optics.blur_voxels, "--blur-voxels", 3, float)
    if optics.halo_um is not None:
        given["halo_um"] = numbers(optics.halo_um, "--halo-um", 3, float)
    if given.pop("microscope", False) or given:
        values["microscope"] = given
    return values


def simulate(
    out: Annotated[str, Parameter(name=["--out", "-o"])],
    *,
    swc: Path | None = None,
    swc_unit: str = "1,1,1",
    overwrite: Switch = False,
    tissue: Tissue | None = None,
    optics: Optics | None = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    slurm: Slurm = None,
) -> None:
    """Make a Brainbow stack whose neurons are known.

    Parameters
    ----------
    out
        NAME.ome.zarr, which holds the truth too, or NAME.tif with NAME.truth.ome.zarr beside it.
    swc
        Folder of SWC files to draw the neurons from. Default: generated arbors.
    swc_unit
        Length of the SWC files' unit as Z,Y,X in µm: their voxel size, if they count voxels.
    overwrite
        Replace an earlier simulation. Nothing else is ever replaced.
    """
    from bbseg.read.text.settings_file import validated
    from bbseg.simulation.blockwise import write_simulation
    from bbseg.simulation.output import check_output
    from bbseg.simulation.settings import Simulation
    from bbseg.simulation.stored import root_of
    from bbseg.simulation.tracings import read_tracings
    from bbseg.workers.cluster import connect

    values = simulation_values(tissue or Tissue(), optics or Optics())
    settings = validated(Simulation, values, "simulate")
    if swc and settings.foreground:
        raise BbsegError("--foreground sizes generated arbors. With --swc, vary --neurons instead.")
    check_output(out, settings, overwrite)
    shapes = read_tracings(swc, numbers(swc_unit, "--swc-unit", 3, float)) if swc else None
    with connect(workers, scheduler, slurm) as runner:
        record = write_simulation(runner, out, settings, shapes, overwrite)
    print(f"Simulated {settings.neurons} neurons in {out}, with the truth in {root_of(out).url}.")
    print(f"They fill {record['foreground']:.1%} of the voxels and share {record['shared']:.2%}.")
    if outside := settings.neurons - record["neurons_present"]:
        print(f"{outside} of them lie wholly outside the stack; check --shape and --swc-unit.")


def evaluate(
    result: str,
    truth: str,
    /,
    *,
    json: Switch = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    slurm: Slurm = None,
) -> None:
    """Score a segmentation of a simulated stack.

    Parameters
    ----------
    result
        The output of `bbseg segment`, or a label image such as a TIFF.
    truth
        The output of `bbseg simulate`.
    json
        Print the scores as JSON.
    """
    from bbseg.simulation.labels import open_labels
    from bbseg.simulation.scoring import check_shapes, score
    from bbseg.simulation.stored import open_truth
    from bbseg.workers.cluster import connect

    labels, known = open_labels(result), open_truth(truth)
    check_shapes(labels, known)
    if len(known.grid) <= 4 and (workers, scheduler, slurm) == (None, None, None):
        scores = score(labels, known)  # done before a cluster would have started
    else:
        with connect(workers, scheduler, slurm) as runner:
            scores = score(labels, known, runner)
    print(dumps(asdict(scores)) if json else f"{_by_neuron(scores)}\n\n{_summary(scores)}")


def demo(folder: Path = Path("bbseg-demo"), /, *, workers: Workers = None) -> None:
    """Simulate a stack, segment it, score the result and draw it beside the truth.

    Parameters
    ----------
    folder
        Where to put the stack, the result and the picture.
    """
    from bbseg.demo import PICTURE, run_demo

    scores = run_demo(folder, workers)
    print(f"{_summary(scores)}\nPicture: {folder / PICTURE}")


def _summary(scores: "Scores") -> str:
    return (
        f"{scores.labels} labels for {scores.neurons} neurons\n"
        f"adjusted Rand index, foreground  {scores.ari:.3f}\n"
        f"adjusted Rand index, all voxels  {scores.ari_all:.3f}\n"
        f"mean F1 of the neurons           {scores.f1:.3f}\n"
        f"share of voxels in stray labels  {scores.stray:.3f}"
    )


def _by_neuron(scores: "Scores") -> str:
    rows = (
        f"{m.neuron:6} {m.label or '-':>6} {m.f1:6.3f} {m.recall:7.3f} {m.precision:10.3f}"
        for m in scores.matches
    )
    return "\n".join(["neuron  label     F1  recall  precision", *rows])
