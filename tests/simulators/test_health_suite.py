"""The benchmark of the loops' health plants a fault, and counts only the finding that it calls for."""

import pytest

from dapctl_sim.bench.health.cases import HEALTHY
from dapctl_sim.bench.health.suite import score
from dapctl_sim.bench.health.trial import PID, trial


def test_a_frozen_sensor_is_found_after_its_onset_and_counts_for_no_other_fault():
    run = trial(PID, "frozen sensor", {}, seed=0)
    assert not [look for step, look in run.looks if step <= run.onset and look["findings"]]
    right, wrong = (score(fault, [run]) for fault in ("frozen sensor", "overload"))
    assert (right["found"], right["cause right"], wrong["found"], wrong["any finding"]) == (1, 1, 0, 1)
    assert score(HEALTHY, [run])["blamed"] == 1


@pytest.mark.parametrize("seed", [10152, 10173], ids=["a line over few bins", "half-waves alike"])
def test_a_ripple_that_is_regular_by_chance_is_not_blamed(seed):
    assert score(HEALTHY, [trial(PID, HEALTHY, {}, seed)])["blamed"] == 0
