"""When a feedback is overdue, and how a relay's dwell counts while its level is in doubt."""

from unittest.mock import Mock

from dapctl.config import load_config
from dapctl.config.plant import PlantConfig
from dapctl_transport.bridge.actuator import Actuator
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.disobedience import OFFLINE, Disobedience
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.bridge.obedience import Feedback, Obedience
from dapctl_transport.bridge.settings import BridgeSettings


def overdue(feedback, *ticks):
    return [feedback.overdue(command, report, 100) for command, report in ticks]


def test_a_prompt_feedback_is_overdue_at_once_and_until_it_speaks():
    assert overdue(Feedback(), (20, 20), (20, None), (60, None), (20, None), (20, 20)) == [0, 0, 1, 2, 0]


def test_small_moves_need_no_answer_until_they_add_up():
    assert overdue(Feedback(), (20, 19), (21, None), (22, None), (23, None)) == [0, 0, 0, 1]


def test_a_command_to_where_the_actuator_is_needs_no_answer():
    assert overdue(Feedback(), (None, 40), (40, None), (40, None)) == [0, 0, 0]


def test_a_feedback_with_its_own_pace_is_waited_for_but_an_outage_sets_no_pace():
    slow, prompt = Feedback(), Feedback()
    for level in 10, 50, 90:
        last = overdue(slow, *[(level, None)] * 3, (level, level))
    assert last == [0, 0, 0, 0]
    assert overdue(slow, *[(30, None)] * 7)[-2:] == [0, 1]
    assert overdue(prompt, *[(10, None)] * 50, (10, 10), (50, None))[-1] == 1


def test_a_users_adapter_may_have_a_feedback_for_only_some_inputs(tmp_path):
    plant = {"states": 1, "inputs": 2, "u_min": 0, "u_max": 100}
    setup = load_bridge(load_config({"plant": plant, "bridge": {"adapter": "serial", "port": "unused"}}), tmp_path)
    obedience, told = Obedience(setup, Mock()), []
    for level, report in (10, 10), (50, 50), (90, None):
        setup.actuator.written([level, level])
        told.append(obedience.follow(setup.screen.sample(Reading([0.0], u_applied=[report, None]), 0), manual=False))
    assert told == [[10, 10], [50, 50], [None, 90]]


def test_a_relay_that_was_offline_serves_a_whole_dwell_from_its_return():
    def play(wish):
        relay.tick()
        relay.written(raw := relay.command(relay.held([wish])))
        return raw[0]

    plant = PlantConfig.parse({"states": 1, "inputs": 1, "u_min": 0, "u_max": 1, "u_levels": [[0, 1]], "u_dwell": 3})
    relay = Actuator(BridgeSettings.parse({"adapter": "any"}), plant)
    assert [play(0) for _ in range(3)] == [0, 0, 0]
    relay.deaf = {0: Disobedience(OFFLINE, "it is unplugged")}
    assert [play(wish) for wish in (1, 0, 0, 1, 1)] == [1] * 5  # The first command may have arrived.
    relay.deaf = {}
    assert [play(wish) for wish in (1, 0, 0, 0)] == [1, 1, 1, 0]
