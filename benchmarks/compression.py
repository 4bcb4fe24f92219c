"""Size and speed of candidate codecs on the arrays of a result, one thread each.

python benchmarks/compression.py RESULT.ome.zarr
"""

import argparse
import time

import numpy as np
from numcodecs import Blosc, Zstd, blosc

from bbseg.store.layout import IMAGE, SUPERVOXELS, open_store

SHUFFLES = {"no": Blosc.NOSHUFFLE, "byte": Blosc.SHUFFLE, "bit": Blosc.BITSHUFFLE}
CODECS = {
    "zstd 1": Zstd(1),
    **{
        f"blosc {name} {level}, {shuffle} shuffle": Blosc(name, level, SHUFFLES[shuffle])
        for name, level in (("lz4", 5), ("zstd", 1), ("zstd", 3), ("zstd", 5))
        for shuffle in SHUFFLES
    },
}
MOST_CHUNKS = 24


def sample_chunks(array):
    counts, rng = array.cdata_shape, np.random.default_rng(0)
    for index in rng.permutation(np.prod(counts))[:MOST_CHUNKS]:
        position = zip(np.unravel_index(index, counts), array.chunks, strict=True)
        yield np.ascontiguousarray(array[tuple(slice(i * n, (i + 1) * n) for i, n in position)])


def timed(function, items):
    """The results, and the best of three times."""
    seconds = []
    for _ in range(3):
        started = time.process_time()
        results = list(map(function, items))
        seconds.append(time.process_time() - started)
    return results, min(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("result", help="the output of `bbseg segment`")
    root = open_store(parser.parse_args().result).root
    blosc.use_threads = False
    print("| array | codec | size | write, MB/s | read, MB/s |\n|---|---|--:|--:|--:|")
    for title, path in {"image": IMAGE, "labels": SUPERVOXELS}.items():
        chunks = list(sample_chunks(root.array(path)))
        megabytes = sum(chunk.nbytes for chunk in chunks) / 1e6
        for name, codec in CODECS.items():
            packed, writing = timed(codec.encode, chunks)
            _, reading = timed(codec.decode, packed)
            print(
                f"| {title} | {name} | {sum(map(len, packed)) / 1e6 / megabytes:.2%} "
                f"| {megabytes / writing:.0f} | {megabytes / reading:.0f} |"
            )


if __name__ == "__main__":
    main()
