"""An exported heater on an ATmega328P in simavr, against the reference with the same small plan."""

from dataclasses import replace

import numpy as np
import pytest

from dapctl.export.small import small_policy
from dapctl.practical.kernel import choice
from dapctl.practical.layouts import LAYOUTS
from dapctl_sim.bench.speed import chip


@pytest.mark.slow
def test_the_chip_acts_as_the_reference_does_and_its_small_plan_costs_little(tmp_path, monkeypatch):
    if not chip.has_tools():
        pytest.skip("needs gcc-avr, avr-libc and libsimavr-dev")
    controller, ticks = chip.learned(0, {}), 600
    chip.built(controller, tmp_path, [])
    with chip.running(tmp_path) as (step, _):
        errors, actions = chip.heated(step, ticks, 1)

    stored = controller._engine.state()
    state = LAYOUTS.unpack(stored["learner"]["state"])
    running = replace(state.running, policy=small_policy(state.running.policy))
    stored["learner"]["state"] = LAYOUTS.pack(replace(state, running=running))
    own, _ = chip.heated(chip.stepper(controller), ticks, 1)
    monkeypatch.setattr(choice, "_C", None)
    controller._engine.restore(stored)
    np.testing.assert_allclose(actions, chip.heated(chip.stepper(controller), ticks, 1)[1], atol=0.2)
    assert (actions.min(), actions.max(), np.abs(np.diff(actions)).max()) == pytest.approx((0, 100, 10), abs=1e-4)
    assert np.mean(errors**2) < 1.1 * np.mean(own**2)
