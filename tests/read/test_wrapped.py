"""Counts that have wrapped to negative, and those that are truly signed."""

import dask.array
import numpy as np
import pytest
from stack_files import WHOLE, assert_reads, opened

from bbseg import BbsegError


def counts(bits, peak):
    """A noisy background, and one soma of `peak` times the type's range in the last channel."""
    z, y, x = np.ogrid[-20:4, -20:20, -20:20]
    light = np.random.default_rng(0).normal(0.05, 0.01, (2, 24, 40, 40))
    light[1] += peak * np.exp(-(z**2 + y**2 + x**2) / 8)
    return (light.clip(0, 1) * (2**bits - 1)).astype(f"uint{bits}")


@pytest.mark.parametrize("peak", [0.5, 0.9, 4])
@pytest.mark.parametrize(("bits", "cast"), [(8, "i1"), (8, "i2"), (16, "i2"), (16, "f4")])
def test_a_wrapped_soma_is_refused(tmp_path, bits, cast, peak):
    wrapped = counts(bits, peak).view(f"int{bits}").astype(cast)
    np.save(tmp_path / "a.npy", wrapped)
    for read in (
        lambda: opened(tmp_path / "a.npy").read(WHOLE),
        lambda: opened(wrapped),
        lambda: opened(dask.array.from_array(wrapped)).array.compute(),
    ):
        with pytest.raises(BbsegError, match=f"wrapped around.*again as uint{bits}"):
            read()


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("level", [0.02, 0.05, 0.5])
@pytest.mark.parametrize("padding", [0, -1])
def test_signed_values_are_read_as_they_are(bits, level, padding):
    signed = (counts(bits, 4) - np.rint(level * 2**bits)).clip(None, 2 ** (bits - 1) - 1)
    signed[..., :5] = padding * 2 ** (bits - 1)
    signed = signed.astype(f"int{bits}")
    soma = (slice(18, 23), slice(18, 23), slice(16, 25))
    np.testing.assert_array_equal(assert_reads(signed, signed).read(soma), signed[:, *soma])


def test_one_wrapped_voxel_is_enough():
    image = counts(16, 0) // 16
    image[0, 9, 9, 9] = 60_000
    with pytest.raises(BbsegError, match="wrapped"):
        opened(image.view("int16"))
