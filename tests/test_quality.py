import numpy as np
import pytest
from coloured_fibres import fibres

from bbseg.quality import assess


def assessed(stack):
    return assess(lambda region: stack[:, *region], stack.shape, stack.dtype, "abcd"[: len(stack)])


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
    for words in ("'a' and 'b' are nearly the same", "'c' is faint", "6.25% of the voxels are NaN"):
        assert words in advice
