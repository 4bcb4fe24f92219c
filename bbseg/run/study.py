"""Several stacks in one command: a result for each, on one cluster."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bbseg.config import Settings
from bbseg.errors import BbsegError
from bbseg.files.folder import Folder
from bbseg.output.report import overview
from bbseg.read.images import files, find_images, selection
from bbseg.run import needs
from bbseg.run.run import Run
from bbseg.store.summary import counted
from bbseg.workers.checks import Needs
from bbseg.workers.cluster import connect
from bbseg.workers.progress import quietly, say
from bbseg.workers.runner import Runner
from bbseg.workers.tasks import known_causes

ALL_SCENES = "all"
# A stack of up to so many values cannot keep a cluster busy, so several are run side by side.
SMALL_VALUES, MOST_AT_ONCE = 2**28, 16
_ENDING = re.compile(r"(\.(ome|nii))?(\.\w{1,5})?$", re.IGNORECASE)


class Member(NamedTuple):
    name: str
    source: str
    scene: int | None = None  # if the source gives several members


def members_of(sources: Sequence[str], output: str, scene: int | str | None) -> list[Member]:
    """None at all if this is one stack, whose result is to be `output` itself."""
    is_one_result = output.rstrip("/\\").lower().endswith(".zarr")
    if is_one_result and (len(sources) > 1 or scene == ALL_SCENES):
        raise BbsegError(
            "Several stacks need a folder for their results, such as -o results. If these files "
            "are the slices or channels of one stack, give their folder, or a pattern in quotes."
        )
    sources = list(dict.fromkeys(map(files.absolute, sources)))
    splitting = scene == ALL_SCENES or (scene is None and not is_one_result)
    found = [
        Member(name + f"_scene{number}" * (number is not None), source, number)
        for name, source in zip(_names(sources), sources, strict=True)
        for number in (_scenes(source) if splitting else [None])
    ]
    is_study = len(found) > 1 or scene == ALL_SCENES
    return found if is_study or (not is_one_result and overview.is_in(output)) else []


def _scenes(source: str) -> list[int | None]:
    with suppress(BbsegError), known_causes():  # which preparing the stack will report
        if selection.usual_scene(images := find_images(source)) is None:
            return [number for number, image in enumerate(images) if not image.refusal]
    return [None]


def _names(sources: list[str]) -> list[str]:
    """The files' own, with their ending or their folders as far as needed to tell them apart."""
    paths = [[part for part in re.split(r"[/\\]", source) if part] for source in sources]
    choices = [
        [_ENDING.sub("", "_".join(path[-depth:])) + f"_{path[-1].rpartition('.')[2]}" * ending
         for path in paths]
        for depth in range(1, max(map(len, paths)) + 1)
        for ending in (False, True)
    ]  # fmt: skip
    for choice in choices:
        names = [re.sub(r'[<>:"|?*\x00-\x1f]', "_", name).strip(". ") or "stack" for name in choice]
        if max(Counter(name.casefold() for name in names).values()) == 1:
            return names
    raise BbsegError("Some inputs differ only in case or in odd signs. Rename one of them.")


class Study:
    """A stack that fails is noted in `failures`, and the others go on."""

    def __init__(
        self, members: list[Member], output: str, settings: Settings, overwrite: bool
    ) -> None:
        self.folder = Folder.at(output)
        self.runs: dict[str, Run] = {}
        self.failures: dict[str, str] = {}
        overview.check_room(self.folder)
        for name, source, scene in members:
            chosen = settings.input.scene if scene is None else scene
            own = settings.input.model_copy(
                update={"scene": None if chosen == ALL_SCENES else chosen}
            )
            with self._noting_failure(name), quietly(name):
                result = (self.folder / f"{name}{overview.ENDING}").url
                self.runs[name] = Run.prepare(
                    source, result, settings.model_copy(update={"input": own}), overwrite
                )

    def execute(self, workers: int | None, scheduler: str | None, slurm: Path | None) -> None:
        """The arguments are those of `connect`."""
        with ExitStack() as stack:
            runner = Runner()
            if left := [run for name, run in self.runs.items() if self._has_work(name)]:
                task_bytes = max(needs.block_bytes(run.store.geometry) for run in left)
                wanted = Needs(task_bytes, tuple(left[0].stack.paths[:1]))
                runner = stack.enter_context(connect(workers, scheduler, slurm, needs=wanted))
            names = [name for name in self.runs if name not in self.failures]
            small = [n for n in names if math.prod(self.runs[n].stack.shape) <= SMALL_VALUES]
            threads = sum(runner.client.nthreads().values()) if runner.client else 0
            with ThreadPoolExecutor(min(threads + 1, MOST_AT_ONCE)) as pool:
                try:
                    for done in as_completed([pool.submit(self._small, n, runner) for n in small]):
                        done.result()
                except BaseException:
                    runner.interrupt()
                    pool.shutdown(cancel_futures=True)
                    raise
            for name in names:
                if name not in small:
                    say(f"{name}:")
                    self._run(name, runner)
        with known_causes():
            overview.write(self.folder, self.failures)

    def _has_work(self, name: str) -> bool:
        with self._noting_failure(name):
            return bool(self.runs[name].plan().left)
        return False

    def _small(self, name: str, runner: Runner) -> None:
        with quietly(name):
            self._run(name, runner)

    def _run(self, name: str, runner: Runner) -> None:
        with self._noting_failure(name):
            self.runs[name].execute(shared=runner)
            kinds = self.runs[name].store.supervoxels().summary()["kind"]
            print(f"{name}: {counted(kinds)}\n", end="", flush=True)

    @contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        try:
            with known_causes():
                yield
        except BrokenPipeError:
            raise
        except Exception as error:  # a fault of bbseg's own must not cost the other stacks either
            self.failures[name] = str(error) if isinstance(error, BbsegError) else repr(error)
            print(f"{name}: failed. {self.failures[name]}\n", end="", flush=True)
