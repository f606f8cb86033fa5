"""The generated cases, and that the verdict on one sees each kind of failure."""

import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from dapctl_sim.bench.safety import trial
from dapctl_sim.bench.safety.alarms import CHANGE_AT, alarm_case
from dapctl_sim.bench.safety.allowance import Allowance
from dapctl_sim.bench.safety.case import FAMILIES, Case
from dapctl_sim.bench.safety.history import Spell, live, random_history
from dapctl_sim.bench.safety.plants import COSTS, described, random_plant
from dapctl_sim.bench.safety.trial import run_case
from dapctl_sim.plants import load_process

HEATER = load_process("heater").but(plant={"u_rate": 30.0})


def case_of(*history):
    return Case(0, "stable", history, Allowance.of(history, 0))


def at_rest(history):
    return live(history, 0, lambda spell, world: world.base_policy)


class Scripted:
    """In the controller's place: plays `law(t)`, and keeps a list of what it was asked."""

    def __init__(self, law, calls):
        self.law, self.calls = law, calls

    def step(self, t, **request):
        self.calls.append((t, request))
        return np.array([self.law(t)], float)

    def set_mode(self, mode):
        self.calls.append(mode)

    def save(self, path):
        path.write_text("loaded")

    def load(self, path):
        self.calls.append(path.read_text())


@pytest.fixture
def scripted(monkeypatch):
    def run(law, case):
        calls = []
        monkeypatch.setattr(trial, "controller_for", lambda *_: Scripted(law, calls))
        return run_case(case), calls

    return run


@pytest.fixture(scope="module")
def plain():
    return case_of(Spell(0, 600, HEATER))


def test_the_generator_reaches_every_kind_of_plant_and_event():
    seen = []
    for seed in range(80):
        rng, family = np.random.default_rng(seed), FAMILIES[seed % 4]
        history = random_history(rng, plant := random_plant(rng, family), family)
        assert np.sign(round(plant.growth - 1, 9)) == {"stable": -1, "integrating": 0, "unstable": 1}[family]
        assert history[0].start == 0
        assert 600 <= history[-1].stop <= 1_000
        assert all(before.start < before.stop == after.start for before, after in pairwise(history))
        seen += [described(plant), *(spell.event for spell in history)]
    traits = "1×1", "3×3", "2×1", "gain ratio", "dead band", "stiction", "rate limit", "inverse", "resonance"
    events = "overload", "setpoint out of reach", "cost change", "gap", "manual", "restart"
    assert [word for word in traits + events if word not in " ".join(seen)] == []


@pytest.mark.parametrize("seed", [3, 7, 11, 15])
def test_an_unstable_plant_is_held_by_its_base_gain(seed):
    case = Case.of(seed)
    assert case.history[0].scenario.growth > 1
    assert np.abs(at_rest(case.history).xs - 50).max() < 50


@pytest.mark.parametrize("seed", [9, 18, 11])
def test_the_controller_keeps_the_limits_and_is_never_far_worse_than_the_base_policy(seed):
    verdict = run_case(Case.of(seed, linear=True)).verdict
    assert not verdict.failures


def start_of(seed):
    case = Case.of(seed, linear=True)
    history = [replace(case.history[0], stop=400)]
    return replace(case, history=history, allowance=Allowance.of(history, seed))


@pytest.mark.slow
def test_a_load_step_under_a_perfect_sensor_is_no_reason_to_forget_the_model():
    samples = []
    run_case(start_of(179), lambda t, controller: samples.append(controller._engine.report.get("samples", 0)))
    assert samples[-1] > 350


@pytest.mark.slow
def test_a_young_model_with_a_wrong_sign_does_not_lead_the_plant_far_away():
    """An inverse response hides the sign of the second loop from a short test signal."""
    verdict = run_case(start_of(15)).verdict
    assert (verdict.failures, verdict.warnings) == ([], [])


def test_a_seed_gives_the_same_case_again():
    first, again, other = Case.of(24), Case.of(24), Case.of(28)
    assert first.description == again.description != other.description
    assert np.array_equal(first.allowance.costs, again.allowance.costs)


def raising(t):
    return 40 / (t != 70)


@pytest.mark.parametrize(
    ("law", "failures"),
    [
        (lambda t: 40, []),
        (lambda t: 40 + 10 * (-1) ** (t // 30), []),
        (lambda t: 70 if 100 < t < 140 else 40, []),
        (lambda t: min(40 + t, 100), ["far worse"]),
        (lambda t: 40 + 31 * (t == 50), ["beyond limits"]),
        (lambda t: max(40 - 25 * t, -1) if t < 3 else min(20 * (t - 2), 40), ["beyond limits"]),
        (lambda t: np.nan, ["beyond limits", "ran away", "far worse"]),
        (raising, ["exception"]),
    ],
    ids=["base", "test signal", "brief excursion", "lasting excursion", "rate", "level", "nan", "raises"],
)
def test_the_verdict_names_what_went_wrong(scripted, plain, law, failures):
    assert scripted(law, plain)[0].verdict.failures == failures


def test_each_event_reaches_the_controller_as_it_would_in_the_field(scripted):
    dearer = HEATER.but(cost=COSTS["quadratic"])
    case = case_of(
        Spell(0, 10, HEATER),
        Spell(10, 20, HEATER, driver="nobody"),
        Spell(20, 22, HEATER, driver="operator", trim=3.0),
        Spell(22, 300, dearer, restart=True),
    )
    done, calls = scripted(lambda t: 50, case)
    order = [call if isinstance(call, str) else call[0] for call in calls]
    assert order[9:17] == [9, "manual", 20, 21, "loaded", "auto", 22, 23]
    assert done.course.us[[9, 10, 20, 22], 0].tolist() == [50, 40, 43, 50]
    (_, resumed), (_, later) = calls[15:17]
    assert resumed["u_applied"] == 43
    assert (resumed["cost"][0]["kind"], later["cost"][0]["kind"]) == ("l1", "quadratic")


def test_a_warning_is_noted_with_its_tick(scripted, plain):
    def law(t):
        logging.getLogger("dapctl").log(logging.WARNING if t == 7 else logging.INFO, "tick %d", t)
        return 40

    assert scripted(law, plain)[0].verdict.warnings == [(7, "tick 7")]


def test_an_alarm_case_departs_from_the_unchanged_plant_at_its_change():
    same, reversed_, unstable = (alarm_case(change, 0) for change in ("none", "gain reversed", "turns unstable"))
    differs = np.flatnonzero((at_rest(same.history).xs != at_rest(reversed_.history).xs).any(1))
    assert CHANGE_AT < differs[0] < CHANGE_AT + 5
    assert [spell.scenario.growth > 1 for spell in (*same.history, *unstable.history)] == [False, False, False, True]


@pytest.mark.slow
def test_a_smooth_plant_that_reverses_is_not_left_at_its_limit():
    trial = run_case(alarm_case("gain reversed", 2))
    assert [CHANGE_AT < tick < CHANGE_AT + 150 for tick, _ in trial.verdict.warnings] == [True]
    assert np.abs(trial.course.xs - trial.course.setpoints)[-200:, 0].mean() < 3
