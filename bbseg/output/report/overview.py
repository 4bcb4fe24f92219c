"""One page for a folder of results."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from PIL import Image

from bbseg.errors import BbsegError
from bbseg.files.folder import Folder
from bbseg.output.report.advice import advice_on_image
from bbseg.output.report.page import rendered
from bbseg.output.report.pictures import image_url
from bbseg.store.edit_log import Log
from bbseg.store.layout import REPORT, open_store
from bbseg.store.summary import counted
from bbseg.workers.runner import Runner

PAGE, ENDING, PIXELS = "overview.html", ".ome.zarr", 360


def results_in(folder: Folder) -> list[str]:
    """The names of its stacks."""
    return sorted(name.removesuffix(ENDING) for name in folder.names() if name.endswith(ENDING))


def is_in(location: str) -> bool:
    """Whether this is the folder of a study."""
    return bool(location.strip()) and Folder.at(location).exists(PAGE)


def check_room(folder: Folder) -> None:
    if folder.exists("zarr.json") or folder.exists(".zgroup"):
        raise BbsegError(f"{folder.url} is a Zarr image. Give a plain folder for several results.")
    if folder.exists(PAGE) and "· bbseg</title>".encode() not in folder.read_bytes(PAGE):
        raise BbsegError(f"{folder.url}/{PAGE} is not bbseg's. Move it, or give another folder.")


def write(folder: Folder, failures: Mapping[str, str]) -> None:
    """Of all the results there, and of the stacks that have just failed, with why."""
    names = sorted({*results_in(folder), *failures})
    stacks = [{"name": name} | _facts(folder, name, failures.get(name, "")) for name in names]
    folder.write_bytes(
        PAGE, rendered("overview.html", name=folder.url.rsplit("/", 1)[-1], stacks=stacks)
    )


def _facts(folder: Folder, name: str, failure: str) -> dict[str, Any]:
    if failure:
        return {"failure": failure}
    try:
        store = open_store((folder / f"{name}{ENDING}").url)
        pictures, geometry = store.tables.read_table("projections"), store.geometry
        warnings = [*store.record()["warnings"], *Log.read(store.root).warnings()]
        found: dict[str, Any] = {"found": counted(store.supervoxels().summary()["kind"])}
        found["warnings"] = [*warnings, *advice_on_image(Runner(), store)]
    except BbsegError as error:
        return {"failure": str(error)}
    picture = Image.fromarray(pictures.get("denoised_z", pictures["raw_z"]))
    picture.thumbnail((PIXELS, PIXELS))
    link = f"./{quote(name + ENDING)}/{REPORT}"
    return found | {
        "failure": "",
        "picture": image_url(picture, "jpeg"),
        "link": link,
        "geometry": geometry,
    }
