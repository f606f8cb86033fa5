import pytest

from dapctl_sim.live.pace import Pacer


class Clock:
    def __init__(self):
        self.now = 100.0

    def read(self):
        self.now += 1e-5
        return self.now

    def sleep(self, seconds):
        self.now += seconds


def test_ticks_stay_on_their_grid_and_missed_ones_are_skipped():
    clock = Clock()
    pacer, starts = Pacer(10, clock.read, clock.sleep), []
    for work in 0.03, 0.07, 0.35, 0.01, 0.01, 0.01:
        pacer.wait()
        starts.append(clock.now - 100)
        clock.sleep(work)
    assert starts == pytest.approx([0, 0.1, 0.2, 0.55, 0.6, 0.7], abs=1e-3)
    assert pacer.skipped == 2
