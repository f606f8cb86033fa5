"""The guide's recipes control plants of their kind, as they are written. The heater's runs in test_docs.py."""

import re
import tomllib
from collections import deque
from pathlib import Path

import numpy as np
import pytest

from dapctl import Controller

GUIDE = (Path(__file__).parents[1] / "docs/guide.md").read_text(encoding="utf-8")


def recipe(title):
    return Controller.from_config(tomllib.loads(re.search(rf"### {title}\n.*?```toml\n(.*?)```", GUIDE, re.S)[1]))


def test_level(caplog):
    controller, rng, level, pump, levels = recipe("Level"), np.random.default_rng(0), 120.0, deque([50.0] * 3), []
    for t in range(500):
        pump.append(controller.step([level + rng.normal(0, 0.2)], setpoint=120 if t < 150 else 135)[0])
        level += 0.04 * ((50 if t < 300 else 62) - pump.popleft())
        levels.append(level)
    assert np.abs(np.array(levels[230:]) - 135).max() < 4
    assert abs(np.mean(levels[420:]) - 135) < 0.3
    assert not caplog.text


def test_motor(caplog):
    controller, rng, speed, current, states = recipe("Motor"), np.random.default_rng(0), 0.0, 0.0, []
    for t in range(500):
        x = np.array([speed, current]) + rng.normal(0, 0.02, 2)
        (volts,) = controller.step(x, setpoint=[0 if t < 100 else 100, 0])
        current += 0.4 * (volts - 0.1 * speed - current)
        speed += 0.15 * (current - 2 * (t > 350))
        states.append((speed, current))
    speeds, currents = np.array(states).T
    assert 7 < np.abs(currents).max() < 8.4
    assert np.abs(speeds[420:] - 100).max() < 0.2
    assert not caplog.text


@pytest.mark.slow
def test_room_with_a_forecast(caplog):
    outside = np.repeat(np.random.default_rng(1).uniform(0, 12, 14), 60)[:, None]

    def error(forecast):
        controller, rng, errors = recipe("Room with a forecast"), np.random.default_rng(0), []
        room, radiator = 21.0, 0.4
        for t in range(700):
            ahead = {"d": outside[t : t + 24]} if forecast else None
            (valve,) = controller.step([room + rng.normal(0, 0.02)], d=outside[t], ahead=ahead)
            room += (outside[t, 0] - room + 36 * radiator) / 40
            radiator += (valve / 100 - radiator) / 6
            errors.append(abs(room - 21))
        return np.mean(errors[400:])

    assert error(forecast=True) < min(0.8 * error(forecast=False), 0.05)
    assert not caplog.text


def test_coupled_plant(caplog):
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21.0], [10.9, 14.4]])
    controller, rng, parts, moves = recipe("Coupled plant"), np.random.default_rng(0), np.zeros((2, 2)), [[0, 0]] * 8
    for t in range(350):
        x = parts.sum(1) + np.array([96.0, 2.5])
        u = controller.step(x + rng.normal(0, 0.02, 2), setpoint=[96.0 if t < 200 else 96.5, 2.5])
        moves.append(u - [1.95, 1.71])
        arrived = np.array([[moves[-2][0], moves[-4][1]], [moves[-8][0], moves[-4][1]]])
        parts += (gains * arrived - parts) / lags
    assert np.abs(x - [96.5, 2.5]).max() < 0.03
    assert not caplog.text
