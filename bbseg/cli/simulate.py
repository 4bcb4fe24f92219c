"""`bbseg simulate`. Its flags are made from the simulator's settings."""

from collections.abc import Iterable
from dataclasses import make_dataclass
from pathlib import Path
from typing import Annotated, Any, get_type_hints

from cyclopts import Parameter

from bbseg.cli.options import Scheduler, Slurm, Switch, Workers, numbers
from bbseg.errors import BbsegError
from bbseg.simulation.settings import Microscope, Simulation

# These are typed as Z,Y,X.
TRIPLES = {"shape": int, "voxel_size": float, "blur_voxels": float, "halo_um": float}
_SETTINGS = Simulation.model_fields | Microscope.model_fields
# Without their bounds, which `validated` explains better than cyclopts would.
_KINDS = get_type_hints(Simulation) | get_type_hints(Microscope) | {"microscope": bool}


def _flags(group: str, settings: Iterable[str]) -> Any:
    """A dataclass with a flag for each setting, which is None unless it is given."""
    flags = []
    for name in settings:
        kind, text, default = _KINDS[name], _SETTINGS[name].description, _SETTINGS[name].default
        if (name := name.replace("size_um", "size")) in TRIPLES:
            kind, default = str, ",".join(f"{value:g}" for value in default)
        if default is not None and kind is not bool:
            text = f"{text} Default: {default}."
        flags.append((name, Annotated[kind | None, Parameter(help=text, negative=())], None))
    # Python 3.11 would put it in `types`, whose classes cyclopts takes for single values.
    made = make_dataclass("Flags", flags, kw_only=True, namespace={"__module__": __name__})
    return Parameter(name="*", group=group)(made)


Tissue = _flags("Tissue and colours", (n for n in Simulation.model_fields if n != "microscope"))
Optics = _flags("Microscope (any of these turns it on)", ["microscope", *Microscope.model_fields])


def _given(flags: Any) -> dict[str, Any]:
    values = {name: value for name, value in vars(flags).items() if value is not None}
    for name in values.keys() & TRIPLES:
        triple = numbers(values.pop(name), f"--{name.replace('_', '-')}", 3, TRIPLES[name])
        values[name.replace("size", "size_um")] = triple
    return values


def simulate(
    out: Annotated[str, Parameter(name=["--out", "-o"])],
    *,
    swc: Path | None = None,
    swc_unit: str = "1,1,1",
    overwrite: Switch = False,
    tissue: Tissue | None = None,  # type: ignore[valid-type]
    optics: Optics | None = None,  # type: ignore[valid-type]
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
    from bbseg.simulation.stored import root_of
    from bbseg.simulation.tracings import read_tracings
    from bbseg.workers.cluster import connect

    values = _given(tissue or Tissue())
    if microscope := _given(optics or Optics()):
        microscope.pop("microscope", None)
        values["microscope"] = microscope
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
