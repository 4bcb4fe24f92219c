import itertools
import sys

import numpy as np
import pytest
from scipy import ndimage

from bbseg.errors import BbsegError
from bbseg.light.denoising.denoise import HALO, denoise, denoise_block, require

COLOURS = np.array([[6, 2, 0, 3], [1, 5, 4, 0], [0, 1, 3, 7]], np.float32)


def tubes(shape=(32, 48, 48)):
    """Three winding tubes in units of the noise, and their masks."""
    z, y, x = np.indices(shape)
    masks = [
        np.hypot(z - 8 - 6 * n - 4 * np.sin(x / 7 + n), y - 8 - 5 * n - 0.4 * x) < 1.2 + 0.4 * n
        for n in range(3)
    ]
    return np.einsum("nc,nzyx->czyx", COLOURS, np.array(masks, np.float32)), masks


def noisy(clean, seed=0):
    return (clean + np.random.default_rng(seed).normal(size=clean.shape)).astype(np.float32)


def rms(error):
    return float(np.sqrt(np.mean(np.square(error))))


def test_error_falls_on_neurites_and_background():
    clean, masks = tubes()
    error = denoise(noisy(clean), 1) - clean
    assert rms(error) < 0.15
    assert rms(error[:, np.any(masks, axis=0)]) < 0.65


def test_hue_and_brightness_survive():
    clean, masks = tubes()
    result = denoise(noisy(clean), 1)
    for colour, mask in zip(COLOURS, masks, strict=True):
        found = result[:, mask].mean(1)
        brightness = np.linalg.norm(found) / np.linalg.norm(colour)
        assert 0.85 < brightness < 1.05
        assert np.linalg.norm(found / brightness - colour) < np.radians(2) * np.linalg.norm(colour)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("slopes", [(0, 0), (0.2, 0.45), (1, 1)])
def test_dim_one_voxel_lines_survive(slopes, axis):
    line = np.zeros((56, 56, 68), bool)
    along = np.arange(4, 52)
    for start in (1, 8, 15):
        line[
            along, (4 + slopes[0] * along).astype(int), (start + slopes[1] * along).astype(int)
        ] = 1
    line = np.moveaxis(line, 0, axis)
    found = denoise(noisy(1.5 * np.stack([line] * 4)), 1).mean(0) > 0.4
    assert found[line].mean() > 0.55
    assert found[~ndimage.binary_dilation(line, np.ones((3, 3, 3)))].mean() < 5e-4


@pytest.mark.parametrize("clipped", [False, True])
def test_background_comes_out_flat(clipped):
    noise = noisy(np.zeros((4, 40, 64, 64)))
    if clipped:
        noise = noise.clip(0)
    result = (denoise(noise, noise.std()) - noise.mean()) / noise.std()
    assert rms(result) < 0.07
    assert (result.mean(0) > 0.4).mean() < 3e-4


def test_a_dim_broad_object_is_not_background():
    clean = np.zeros((3, 32, 32, 32))
    clean[:, 11:21, 11:21, 11:21] = 0.7
    result = denoise(noisy(clean), 1)
    assert result[:, 13:19, 13:19, 13:19].mean() == pytest.approx(0.7, abs=0.1)


def test_uneven_blocks_agree_with_the_whole():
    image = noisy(tubes()[0])
    whole = denoise_block(image, "builtin", (0, 0, 0))
    cuts = (0, 14, 32), (0, 19, 26, 48), (0, 22, 48)
    joined = np.full_like(whole, np.nan)
    for box in itertools.product(*map(itertools.pairwise, cuts)):
        origin = [max(start - HALO, 0) for start, _ in box]
        grown = [slice(o, stop + HALO) for o, (_, stop) in zip(origin, box, strict=True)]
        inner = [slice(a - o, b - o) for o, (a, b) in zip(origin, box, strict=True)]
        block = denoise_block(image[:, *grown], "builtin", origin)
        joined[:, *itertools.starmap(slice, box)] = block[:, *inner]
    assert np.abs(joined - whole).max() < 0.1
    assert rms(joined - whole) < 0.005


def test_units_and_offset_do_not_matter():
    image = noisy(tubes()[0]).astype(float)
    sigma = np.array([1e-3, 1, 40, 7])
    scale, offset = sigma.reshape(-1, 1, 1, 1), np.reshape([0, -500, 3e4, 100], (-1, 1, 1, 1))
    result = denoise(image * scale + offset, sigma)
    assert rms((result - offset) / scale - denoise(image, 1)) < 0.005


@pytest.mark.parametrize(
    "shape",
    [(1, 12, 12, 12), (3, 1, 40, 41), (2, 2, 30, 3), (2, 3, 25, 25), (33, 5, 9, 7), (2, 4, 4, 90)],
)
def test_any_shape_is_denoised_and_left_untouched(shape):
    clean = np.zeros(shape)
    clean[..., shape[-1] // 2 :] = 5
    image = noisy(clean)
    before = image.copy()
    result = denoise(image, 1)
    assert (result.shape, result.dtype) == (shape, np.float32)
    assert rms(result - clean) < 0.45
    # The pipeline's search for similar blocks is shorter, and must lose little by that.
    quick = denoise_block(image, "builtin", (0, 0, 0))
    assert rms(quick - result) < 0.2 and rms(quick - clean) < rms(result - clean) + 0.05
    np.testing.assert_array_equal(image, before)
    np.testing.assert_array_equal(denoise(image, 1), result)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 0, 5, 5), (3, 9, 10, 11)])
def test_a_constant_stays_constant(shape):
    np.testing.assert_array_equal(denoise(np.full(shape, 900, np.uint16), 2), np.full(shape, 900))


def test_a_channel_without_noise_is_kept():
    image = noisy(np.zeros((3, 10, 10, 10)))
    result = denoise(image, [0, 1, 1e-30])
    np.testing.assert_array_equal(result[::2], image[::2])
    assert rms(result[1]) < 0.2


@pytest.mark.parametrize(
    ("image", "sigma", "message"),
    [
        (np.zeros((5, 5, 5)), 1, "four axes"),
        (np.zeros((1, 5, 5, 5), complex), 1, "real numbers"),
        ("stack.tif", 1, "real numbers"),
        ([np.zeros((5, 5, 5)), np.zeros((4, 5, 5))], 1, "ragged"),
        (np.full((1, 5, 5, 5), np.nan), 1, "NaN"),
        (np.full((1, 5, 5, 5), -np.inf), 1, "infinity"),
        (np.zeros((2, 5, 5, 5)), -1, "negative"),
        (np.zeros((2, 5, 5, 5)), np.nan, "finite"),
        (np.zeros((2, 5, 5, 5)), [1, 1, 1], "2 channels"),
        (np.zeros((2, 5, 5, 5)), "auto", "one number"),
    ],
)
def test_bad_input_is_named(image, sigma, message):
    with pytest.raises(BbsegError, match=message):
        denoise(image, sigma)


def test_method_none_changes_nothing():
    image = noisy(np.zeros((2, 5, 5, 5)))
    np.testing.assert_array_equal(denoise_block(image, "none", (0, 0, 0)), image)


def test_unknown_and_missing_methods_are_named(monkeypatch):
    with pytest.raises(BbsegError, match="builtin, bm4d, none"):
        require("median")
    monkeypatch.setitem(sys.modules, "bm4d", None)
    with pytest.raises(BbsegError, match="pip install bm4d"):
        require("bm4d")


@pytest.mark.parametrize("shape", [(1, 6, 10, 11), (2, 1, 12, 16)])
def test_the_bm4d_package_denoises(shape):
    pytest.importorskip("bm4d")
    result = denoise_block(noisy(np.full(shape, 2)), "bm4d", (0, 0, 0))
    assert (result.shape, result.dtype) == (shape, np.float32)
    assert rms(result - 2) < 0.7
