"""Exporting several results at once: one table, and a folder of files for each."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bbseg.errors import BbsegError
from bbseg.files.folder import Folder, Table
from bbseg.output.export.files import Export, drafts_in
from bbseg.output.export.table import write_csv
from bbseg.output.report.overview import ENDING, results_in
from bbseg.proofreading.opening import open_settled
from bbseg.store.layout import Store
from bbseg.workers.runner import Runner


def stacks_at(locations: Sequence[str]) -> dict[str, Store]:
    """By name, the results at these locations or in these folders; or none, for a single result."""
    folders = list(dict.fromkeys(map(Folder.at, locations)))
    inside = [
        [] if each.exists("zarr.json") or not each.local else results_in(each) for each in folders
    ]
    if len(folders) == 1 and not inside[0]:
        return {}
    urls = [
        url
        for folder, names in zip(folders, inside, strict=True)
        for url in [(folder / f"{name}{ENDING}").url for name in names] or [folder.url]
    ]
    paths = [
        url.replace("\\", "/").removesuffix(ENDING).removesuffix(".zarr").split("/") for url in urls
    ]
    for depth in range(1, max(map(len, paths))):
        names = ["_".join(path[-depth:]) for path in paths]
        if max(Counter(name.casefold() for name in names).values()) == 1:
            return dict(zip(names, map(open_settled, urls), strict=True))
    raise BbsegError("A result is named twice, or two differ only in case. Give each once.")


@dataclass(frozen=True)
class StudyExport:
    job: Export
    stores: dict[str, Store]

    def check(self, overwrite: bool) -> None:
        if self.job.tiff or self.job.masked or self.job.neurons:
            raise BbsegError(
                "--tiff, --masked and --neurons are for one result. For several, use --masks "
                "and --checked."
            )
        for name, store in self.stores.items():
            self._job(name).check(store, overwrite)

    def write(self, runner: Runner) -> Iterator[str]:
        tables = {}
        for name, store in self.stores.items():
            yield from replace(self._job(name), csv=None).write(runner, store)
            if self.job.csv:
                tables[name] = self.job.table(runner, store)
        if path := self.job.csv:
            with drafts_in(path.parent) as drafts:
                write_csv(drafts / path.name, table := _together(tables))
            yield f"Wrote {len(table['stack'])} neurons of {len(tables)} stacks to {path}"

    def _job(self, name: str) -> Export:
        swc, meshes, masks = (
            p and p / name for p in (self.job.swc, self.job.meshes, self.job.masks)
        )
        return replace(self.job, swc=swc, meshes=meshes, masks=masks)


def _together(tables: dict[str, Table]) -> Table:
    """A channel that a stack lacks is empty there."""
    counts = [len(table["neuron"]) for table in tables.values()]
    # A spreadsheet would run a name that starts like a formula.
    found = {"stack": np.repeat(["'" * (name[0] in "=+-@\t\r") + name for name in tables], counts)}
    for column in dict.fromkeys(column for table in tables.values() for column in table):
        parts = zip(tables.values(), counts, strict=True)
        found[column] = np.concatenate([t.get(column, np.full(n, np.nan)) for t, n in parts])
    return found
