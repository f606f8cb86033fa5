"""The ordinary tick, in C and in numpy."""

import numpy as np
import pytest

from dapctl.practical.run import circuit
from dapctl.practical.run.circuit import Circuit


@pytest.mark.parametrize("seed", range(20))
def test_stages_are_worked_out_in_order_and_the_last_is_checked(version, seed):
    rng = np.random.default_rng(seed)
    values = [rng.standard_normal(size) for size in rng.integers(1, 20, 2)]
    built = Circuit(*map(len, values))
    signals = built.inputs[:]
    for rows in rng.integers(1, 20, 4):
        blocks = [rng.standard_normal((rows, len(v))) * (rng.random((rows, len(v))) < rng.random()) for v in values]
        constant = rng.standard_normal(rows)
        signals.append(built.stage(*zip(blocks, signals, strict=True), constant=constant))
        values.append(constant + sum(map(np.dot, blocks, values)))
    program = built.program(signals[-2], signals[-1])
    program.low[:], program.high[:] = values[-1] - 1e-6, values[-1] + 1e-6

    assert program.run(values[0], values[1].tolist())
    assert program.memory[signals[-2].start :] == pytest.approx(np.concatenate(values[-2:]))
    program.high[rng.integers(len(program.high))] -= 2e-6
    assert not program.run(values[0], values[1].tolist())


def test_a_missing_reading_is_never_within_bounds(version):
    built = Circuit(1, 1)
    total = built.stage(*((np.ones((1, 1)), signal) for signal in built.inputs))
    program = built.program(total, total)
    program.low[:], program.high[:] = -np.inf, np.inf
    assert program.run(np.zeros(1), [1.0])
    assert not program.run(np.zeros(1), [np.nan])


def test_the_extension_refuses_what_does_not_fit(compiled):
    constant, memory, bounds = np.zeros(1), np.zeros(3), np.zeros(1)
    for term in (2, 0, np.ones((2, 2))), (2, 1, np.ones((1, 2))), (2, -1, np.ones((1, 2))), (2, 0, np.ones(2)):
        with pytest.raises(ValueError, match="does not fit"):
            circuit._C.Sparse([term], constant, memory, bounds, bounds)
    program = circuit._C.Sparse([(2, 0, np.ones((1, 2)))], constant, memory, bounds, bounds)
    with pytest.raises(ValueError, match="more values than inputs"):
        program.run(np.zeros(2), [1.0])
    with pytest.raises(TypeError):
        program.run(np.zeros(1), ["1"])


def test_both_versions_give_the_same_actions(compiled, process, monkeypatch):
    loop = process(delay=5, second_lag=3, gain=[[1.0, 0.5]], disturbances=1).start({"u_rate": 8, "x_ceiling": 58})
    loop.run(300)
    loop.controller.freeze()
    monkeypatch.setattr(circuit, "_C", None)
    twin = loop.twin()
    for t in range(400):
        loop.load, loop.d[0], setpoint = 5.0 * (t > 100), np.sin(t / 20), 60 if 200 < t < 300 else 50
        x = [None] if t == 50 else loop.read()
        u = loop.controller.step(x, setpoint=setpoint, d=loop.d)
        assert twin.step(x, setpoint=setpoint, d=loop.d) == pytest.approx(u, abs=1e-7)
        loop.advance(u)


@pytest.mark.parametrize("told", [{}, {"u_rate": 6, "x_valid": [0, 100], "x_max": 57, "x_timeout": 3, "gain": -0.2}])
def test_a_foreseen_action_is_the_one_that_follows(version, process, told):
    loop, rng = process(delay=2, gain=[[1.0, 0.5]], disturbances=1).start(told), np.random.default_rng(0)
    loop.run(200)
    loop.controller._engine.prime(*np.full((3, 700, 1), [[[50.0]], [[50.0]], [[0.0]]]))  # Ages it past its tether.
    loop.controller.freeze()
    engine, foreseen, setpoint = loop.controller._engine, 0, 50
    for t in range(1500):
        rare = iter(rng.random(8) < 0.004)
        setpoint, loop.load = rng.uniform(45, 60) if next(rare) else setpoint, loop.load + 5 * next(rare)
        x = [None] if next(rare) else [200.0] if next(rare) else loop.read()
        d, applied = [None] if next(rare) else [np.sin(t / 30)], 900 if next(rare) else engine.action[0] + 0.01
        if next(rare):
            engine.refuse(None, None)
        if t % 500 in (400, 410):
            engine.set_mode("auto" if t % 100 else "manual")
        u = engine.foresee(x, setpoint, applied, t, d)
        loop.advance(played := loop.controller.step(x, None, setpoint, applied, t, d))
        if u:
            assert (u, engine.mode) == (played.tolist(), "auto")
            foreseen += 1
    assert foreseen > 150
