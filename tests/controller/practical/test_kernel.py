"""The kernel against the reference, on generated plants and histories. Both see the same ticks."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from dapctl import Controller, codec
from dapctl.loop.learner import Outcome, run_job
from dapctl.practical.kernel import choice
from dapctl.practical.layouts import LAYOUTS

NOT_LINEAR = [
    {"valve": lambda u: u * u / 50, "curve": lambda z: 50 + 9 * np.arcsinh(z / 9 - 5.5)},
    {"flowing": True, "delay": 6},
]


def generated(process, rng):
    """Learned, with some of everything that a plant can be told."""
    states, inputs, disturbances = rng.integers(1, 3), rng.integers(1, 3), rng.integers(2)
    gain = np.eye(states, inputs + disturbances) + rng.uniform(0.1, 0.4, (states, inputs + disturbances))
    plant = process(
        gain=gain,
        lag=rng.uniform(5, 30),
        delay=rng.integers(0, 9),
        disturbances=disturbances,
        sampled_every=rng.choice([1, 1, 4]),
    )
    options = [{"u_rate": 8}, {"x_ceiling": 56}, {"x_min": 20, "x_timeout": 6}, {"u_step": 0.5}]
    told = {name: value for option in options if rng.random() < 0.5 for name, value in option.items()}
    switched = [{}, {}, {"u_min_on": 20, "u_dwell": 3}, {"u_levels": [[0, 40, 100]] + [[]] * (inputs - 1)}]
    if "u_levels" in (kind := switched[rng.integers(4)]):
        told = {name: value for name, value in told.items() if not name.startswith("u_")}
    cost = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.1}]
    plant.start(told | kind, cost if rng.random() < 0.5 else None)
    schedules = {"price": [[0.02] * inputs], "x_floor": [[40] * states]} if rng.random() < 0.4 else None
    for _ in range(130):
        plant.d = 0.9 * plant.d + rng.normal(size=disturbances)
        plant.run(1, ahead=schedules)
    return plant


def twin(controller, config, kernel):
    other = Controller.from_config(config)
    with mock.patch.object(choice, "_C", kernel):
        other._engine.restore(codec.unpack(codec.pack(controller._engine.state())))
    return other


def history(plant, rng, ticks):
    """Requests, with steps, ramps, loads, schedules and faults. Halfway, the inputs become much stronger."""
    states, inputs = (plant.config["plant"][name] for name in ("states", "inputs"))
    setpoint, slope, silent, t = np.full(states, 50.0), 0.0, 0, 10_000
    for tick in range(ticks):
        rare = iter(rng.random(10) < 0.02)
        if next(rare):
            setpoint, slope = rng.uniform(35, 65, states), rng.choice([0, 0.05])
        plant.load = rng.choice([0, 10, -70]) if next(rare) else getattr(plant, "load", 0)
        if tick == ticks // 2 and hasattr(plant, "gain"):
            plant.change(gain=3 * plant.gain)
        setpoint, silent, x = (
            setpoint + slope,
            rng.choice([1, 10]) if next(rare) else max(silent - 1, 0),
            plant.read()[:],
        )
        x[0] = None if silent else 300.0 if next(rare) else x[0]
        d, ahead = (
            [
                None if rng.random() < 0.1 else value + np.sin(tick / 20) / 5
                for value in np.ravel([] if plant.d is None else plant.d)
            ],
            {},
        )
        if next(rare):
            ahead["setpoint"] = setpoint + 4 * (np.arange(12) > 5)[:, None]
        if next(rare) and d:
            ahead["d"] = np.linspace(1, 1.3, 10)[:, None]
        if next(rare):
            ahead["x_ceiling"] = np.linspace(60, 54, 20)[:, None] + np.zeros(states)
        if next(rare):
            ahead["price"] = rng.uniform(0, 0.05, (8, inputs)) if tick % 2 else []
        t += rng.choice([3, 100]) if next(rare) else 1
        yield {"x": x, "setpoint": setpoint, "t": int(t), "d": d or None, "ahead": ahead or None}


def assert_same(plant, rng, ticks):
    """On each of several stretches, the reference and a second kernel start from the kernel's checkpoint."""
    controller, modes = plant.controller, set()
    controller.freeze()
    controller.reset()
    for tick, request in enumerate(history(plant, rng, ticks)):
        if tick % 60 == 0:
            reference, restored = (twin(controller, plant.config, kernel) for kernel in (None, choice._C))
        applied = reference._engine.action = controller._engine.action  # A gap is bridged only if the two are equal.
        u = controller.step(**request, u_applied=applied)
        assert restored.step(**request, u_applied=applied).tolist() == u.tolist()
        assert reference.step(**request, u_applied=applied) == pytest.approx(u, abs=1e-5), tick
        ours, theirs = (one.status() for one in (controller, reference))
        for name in "mode", "reason", "limit", "plan_failures", "keenness", "gain_factor":
            assert ours[name] == pytest.approx(theirs[name], abs=1e-6), (tick, name)
        modes.add(ours["mode"])
        if tick % 60 == 59:  # And the kernel can go on from the reference's.
            controller = twin(reference, plant.config, choice._C)
        plant.advance(u)
    assert "auto" in modes


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 20))])
def test_the_kernel_acts_as_the_reference_does(compiled, process, seed):
    rng = np.random.default_rng(seed)
    plant = generated(process, rng)
    plant.controller._engine._learner._probe.finish()
    assert_same(plant, rng, 240)


@pytest.mark.parametrize("parts", NOT_LINEAR, ids=["curves", "throughput"])
def test_so_it_does_on_a_plant_that_is_not_linear(compiled, rig, parts):
    plant = rig(**parts).primed({"x_ceiling": 60, "u_rate": 15})
    assert plant.controller.model().operating_point
    assert_same(plant, np.random.default_rng(0), 240)


@pytest.mark.parametrize(
    ("name", "value", "why"),
    [
        ("by_state", lambda old: np.full(len(old) // 8, np.inf).tobytes(), "not finite"),
        ("model", lambda old: old[8:], "wrong length"),
        ("source", lambda old: np.full(len(old) // 8, 1e6).tobytes(), "out of range"),
        ("hidden", lambda old: 1, "contradicts itself"),
        ("layout", lambda old: old + 1, None),
    ],
)
def test_spoilt_tables_are_rejected_and_those_of_another_kernel_are_made_anew(compiled, loop, name, value, why):
    plant = loop(0.9, 0.5).start()
    plant.run(14)
    engine = plant.controller._engine
    plan, policies = run_job(engine.job()).plan, engine.policy
    revision = LAYOUTS.unpack(plan["revision"])
    tables = codec.unpack(revision.tables)
    vars(revision)["tables"] = codec.pack(tables | {name: value(tables[name])} | ({} if why else {"model": b""}))
    engine.conclude(Outcome(plan | {"revision": LAYOUTS.pack(revision)}))
    assert engine.policy == policies + (why is None)
    assert why in engine.last_error if why else engine.last_error is None


@pytest.mark.slow
def test_the_extension_is_clean_under_the_sanitisers(compiled, tmp_path):
    source, library = Path(choice.__file__).with_name("_kernel.c"), tmp_path / "_kernel.abi3.so"
    flags = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, f"-I{sysconfig.get_path('include')}", source, "-o", library], check=True)
    runtime = [
        subprocess.check_output(["cc", f"-print-file-name={name}"], text=True)
        for name in ("libasan.so", "libstdc++.so")
    ]
    script = (
        f"import sys, pytest, dapctl.practical.kernel as kernel; kernel.__path__.insert(0, {str(tmp_path)!r});"
        f"from dapctl.practical.kernel.choice import _C; assert _C.__file__ == {str(library)!r};"
        f"sys.exit(pytest.main([{__file__!r}, '-qs', '-m', 'not slow']))"
    )
    checked = {
        "LD_PRELOAD": " ".join(map(str.strip, runtime)),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONMALLOC": "malloc",
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | checked, check=True)
