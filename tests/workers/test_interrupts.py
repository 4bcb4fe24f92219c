import signal
import time

import pytest

from bbseg.workers.interrupts import interruptible, uninterrupted


def test_an_interrupt_within_a_finaliser_is_not_lost():
    class Unlucky:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), interruptible():
        Unlucky()
        for _ in range(1000):
            time.sleep(0.01)


@pytest.mark.parametrize("signals", [1, 2])
def test_the_first_interrupt_waits_and_the_second_does_not(signals):
    survived = 0
    with pytest.raises(KeyboardInterrupt), interruptible(), uninterrupted():
        for _ in range(signals):
            signal.raise_signal(signal.SIGTERM)
            survived += 1
    assert survived == 1
