"""What the block map itself costs: blocks that do no work, with their done marks.

python benchmarks/scheduler.py [--blocks 100000] [--workers 2]
"""

import argparse
import tempfile
import time

import psutil

from bbseg.files.folder import Folder
from bbseg.grid import Geometry
from bbseg.store.layout import Store
from bbseg.workers.cluster import connect
from bbseg.workers.launch import warm_up


def nothing(_block, _store):
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--blocks", type=int, default=100_000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    geometry = Geometry((1, 1, options.blocks), (1, 1, 1), (0, 0, 0), tuple("abcd"), (1, 1, 1))
    warm_up()
    with tempfile.TemporaryDirectory() as folder, connect(options.workers) as runner:
        store, driver = Store(Folder.at(folder), geometry), psutil.Process()
        before = driver.memory_info().rss
        for title in ("first run", "resume, all done"):
            started, cpu = time.perf_counter(), time.process_time()
            runner.map_blocks(title, nothing, geometry.grid, store.work("marks"), store)
            seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
            print(
                f"{title}: {options.blocks:,} blocks in {seconds:.1f} s, "
                f"{1000 * seconds / options.blocks:.2f} ms a block, "
                f"of which driver and scheduler CPU {1000 * cpu / options.blocks:.2f} ms"
            )
        print(f"driver and scheduler grew by {(driver.memory_info().rss - before) / 2**20:.0f} MiB")
        assert len(store.work("marks").names()) == options.blocks


if __name__ == "__main__":
    main()
