import numpy as np
import pytest
from coloured_fibres import fibres
from scipy import ndimage

from bbseg.light.check import assess


def assessed(stack):
    names, size_um = "abcd"[: len(stack)], (1, 0.5, 0.5)
    return assess(lambda region: stack[:, *region], stack.shape, stack.dtype, names, size_um)


@pytest.fixture(scope="module")
def clean():
    return (200 + 10 * fibres(np.zeros((3, 4)))).astype(np.uint16)


def test_a_good_stack_is_measured_and_gets_no_advice(clean):
    quality = assessed(clean)
    assert quality.advice == ()
    for channel in quality.channels:
        assert (channel.background, channel.noise) == pytest.approx((200, 10), rel=0.05)
        assert 10 < channel.signal_to_noise < 30  # the brightest fibre peaks at 25


def test_each_fault_is_laid_to_its_channel(clean):
    dead = np.zeros_like(clean[0])
    quality = assessed(np.stack([clean[0].clip(0, 300), np.roll(clean[1], 2, 2), clean[2], dead]))
    clipped = (clean[0] >= 300).sum() / (clean[0] > 240).sum()
    assert [c.saturation for c in quality.channels] == pytest.approx([clipped, 0, 0, 0], abs=0.05)
    assert quality.channels[1].shift_voxels == pytest.approx((0, 0, 2, 0), abs=0.15)
    starts = [" ".join(line.split()[:3]) for line in quality.advice]
    assert starts == ["'a' is saturated", "'b' is shifted", "'d' is constant"]


def test_cross_talk_faintness_and_gaps_are_noticed(clean):
    noise = np.random.default_rng(1).normal(0, 10, clean.shape[1:])
    stack = np.stack([clean[0], 0.9 * clean[0] + 0.1 * clean[1], 0.2 * clean[2] + noise])
    stack[:, :, :4] = np.nan
    advice = " ".join(assessed(stack).advice)
    for words in (
        "'a' and 'b' are nearly the same",
        "'c' is faint",
        "6% of the sampled voxels are zero or NaN",
    ):
        assert words in advice


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda stack: ndimage.gaussian_filter(stack, (0, 0, 1, 1)), "coarser than camera noise"),
        (lambda stack: stack * (stack.max(axis=0) > 240), "masked, clipped or rounded"),
        (lambda stack: np.insert(stack, 3, 4095 - stack[0], 0), "leaves such a channel out"),
        (lambda stack: np.random.default_rng(0).normal(99, 9, stack.shape), "nothing above its"),
    ],
)
def test_a_spoiled_background_is_named(clean, spoil, words):
    assert words in " ".join(assessed(spoil(clean)).advice)
