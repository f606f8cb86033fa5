"""The exported C, compiled strictly, against the frozen controller. Each closes its own loop on the same noise."""

import copy
import ctypes
import shutil
import subprocess
from unittest import mock

import numpy as np
import pytest

from dapctl import ConfigError, Controller, codec
from dapctl.checkpoint import stored_config
from dapctl.export import Frozen, c_source
from dapctl.practical.kernel import choice

STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
REASONS = {1: "x_m", 2: "no valid reading", 3: "far from anything", 4: "running away", 5: "oscillates"}

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


def compiled(controller, folder, single=False, extra="", **options):
    source = folder / f"policy{single:d}.c"
    source.write_text(c_source(Frozen.of(controller._engine), single=single, **options), encoding="utf-8")
    name = options.get("prefix", "policy")
    (folder / "user.c").write_text(f'#include "{source.name}"\n{name}_state state;\nint size = sizeof state;\n{extra}')
    # With no library to link, any call out of the file is an error.
    alone = [
        "-Wconversion",
        "-Wdouble-promotion",
        "-shared",
        "-fPIC",
        "-nostdlib",
        "-fno-stack-protector",
        "-Wl,-z,defs",
    ]
    subprocess.run([*STRICT, *alone, "user.c", "-o", f"{source.stem}.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(source.with_suffix(".so")))


def exported(controller, folder, single):
    library, real = compiled(controller, folder, single), np.float32 if single else np.float64
    state, inputs = ctypes.byref(ctypes.c_char.in_dll(library, "state")), controller._engine.config.plant.inputs
    library.policy_init(state)

    def step(x, d, setpoint, applied):
        arrays = [v if v is None else np.array(v, float).astype(real) for v in (x, d, setpoint, applied, [0] * inputs)]
        mode = library.policy_step(state, *(v if v is None else ctypes.c_void_p(v.ctypes.data) for v in arrays))
        return arrays[-1].astype(float), mode

    return step


def reference(learned):
    """Frozen, in numpy, and at the start of a run with its relays at rest."""
    state = learned._engine.state()
    state["dwell"][0] = [None] * len(state["action"])
    controller = Controller.from_config(stored_config(learned._engine.config))
    with mock.patch.object(choice, "_C", None):
        controller._engine.restore(codec.unpack(codec.pack(state)))
    controller.freeze()
    controller.reset()
    return controller


def compare(plant, drive, folder, in_float):
    """The actions and the modes, once C in double has agreed to rounding, and in float to within `in_float`."""
    learned, plant.controller = plant.controller, None
    steps = [exported(learned, folder, single) for single in (False, True)]
    plant.controller = controller = reference(learned)
    plant = copy.copy(plant)
    plant.controller = None

    def frozen(x, d, setpoint, applied):
        u = controller.step(x, d=d, setpoint=setpoint, u_applied=applied)
        reason = controller._engine.status()["reason"] or ""
        return u, next((mode for mode, words in REASONS.items() if words in reason), 0)

    (us, modes), *others = (
        [np.array(column) for column in zip(*drive(copy.deepcopy(plant), step), strict=True)]
        for step in (frozen, *steps)
    )
    for (actions, its_modes), tolerance in zip(others, (1e-5, in_float), strict=True):
        np.testing.assert_allclose(actions, us, atol=tolerance, rtol=0)
        np.testing.assert_array_equal(its_modes, modes)
    return us, modes


def test_a_process_loop_with_dead_time_limits_a_disturbance_and_faulty_sensors(process, tmp_path):
    limits = {"u_rate": 8, "x_ceiling": 58, "x_min": 10, "x_valid": [-50, 5000], "x_timeout": 12}
    plant = process(gain=[[2, 1]], lag=15, delay=[[5, 2]], disturbances=1).start(limits)
    for t in range(400):
        plant.d, plant.load = 0.9 * plant.d + plant.rng.normal(), 4.0 * (t > 250)
        plant.run(1)
    assert len(Frozen.of(plant.controller._engine).running.policy.keen.gains) > 1

    def drive(plant, step):
        u = None
        for t in range(1000):
            plant.d, plant.load = 0.9 * plant.d + plant.rng.normal(), [4, 4, 14, 4, -25, -54, -80, 4, 4, 4][t // 100]
            x = {150: [None], 151: [-99.0], 930: [4000.0], 931: [4000.0]}.get(t, plant.read())
            x, d = [None] if 850 <= t < 870 else x, [None] if t % 7 == 0 else plant.d
            applied = {120: [40.0], 130: [32767.0]}.get(t)
            u, mode = step(x, d, [[50, 54, 54, 70, 46][min(t // 100, 4)]], applied)
            plant.advance(u)
            yield u, mode

    us, modes = compare(plant, drive, tmp_path, in_float=0.2)
    assert (us == 100).sum() > 20
    assert np.isclose(np.abs(np.diff(us, axis=0)), 8).any()
    assert set(modes) >= {0, 1, 2}


def test_a_sensor_that_repeats_itself_between_measurements(process, tmp_path):
    plant = process(lag=25, delay=2, quantum=0.25, sampled_every=6).start()
    plant.run(300)
    assert Frozen.of(plant.controller._engine).running.policy.holds[0] == [12]

    def drive(plant, step):
        for t in range(300):
            u, mode = step([None] if t % 50 == 7 else plant.read(), None, [54.0], None)
            plant.advance(u)
            yield u, mode

    compare(plant, drive, tmp_path, in_float=0.2)


def test_an_overloaded_integrator(process, tmp_path):
    plant = process(gain=0.02, lag=np.inf, delay=4).start()
    plant.run(300)

    def drive(plant, step):
        for t in range(300):
            plant.load = -70 * (50 <= t < 150)
            u, mode = step(plant.read(), None, None, None)
            plant.advance(u)
            yield u, mode

    us, _ = compare(plant, drive, tmp_path, in_float=0.1)
    assert (us[100:150] == 100).all()


@pytest.mark.parametrize("ticks", [60, 400], ids=["still exploring", "seasoned"])
def test_a_state_space_plant_with_two_inputs(coupled, tmp_path, ticks):
    plant = coupled(noise=0.03).start({"u_min": -1, "u_max": 1, "u_rate": [0.5, np.inf]})
    plant.run(ticks)

    def drive(plant, step):
        for t in range(500):
            plant.load = np.array([0.05, 0, -0.03]) * (t > 100)
            x = [None if (t + i) % 41 == 0 else value for i, value in enumerate(plant.x)]
            u, mode = step(x, None, [[0, 0, 1, 20, 0][t // 100], 0, 0], None)
            plant.advance(u)
            yield u, mode

    us, _ = compare(plant, drive, tmp_path, in_float=2e-3)
    assert (np.abs(us) == 1).sum() > 50


def test_an_unstable_plant_on_its_tether_until_its_actuator_reverses(loop, tmp_path):
    plant = loop(1.1, 0.5).start({"gain": [[-0.6]], "u_min": -np.inf, "u_max": np.inf}, probe=1)
    plant.run(150)
    assert "kept near the base policy" in c_source(Frozen.of(plant.controller._engine))

    def drive(plant, step):
        for t in range(230):
            u, mode = step(plant.x, None, [3.0 * (50 < t < 100)], None)
            plant.advance(u if t < 200 else -u)
            yield u, mode

    _, modes = compare(plant, drive, tmp_path, in_float=1.0)
    assert not modes[:200].any()
    assert modes[-1] in (3, 4)


@pytest.mark.parametrize("learning", [{}, {"max_sensitivity": 1.6}], ids=["keen", "bounded"])
@pytest.mark.parametrize(("gain", "delay"), [(4, 5), (1, 22)])
def test_the_supervisor_calms_a_plant_that_has_changed(process, tmp_path, learning, gain, delay):
    plant = process(gain=[[1, 0.5]], delay=5, disturbances=1).start({"x_ceiling": 90}, **learning)
    plant.run(500)

    def drive(plant, step):
        plant.change(gain=[[gain, 0.5]], delay=delay)
        for t in range(450):
            u, mode = step(plant.read(), plant.d, [50 + 2 * (t > 5)], None)
            plant.advance(u)
            yield u, mode

    us, _ = compare(plant, drive, tmp_path, in_float=1.0)
    assert plant.controller.status()["gain_factor"] > 1.3
    assert np.ptp(us[350:]) < 0.3 * np.ptp(us)


def test_names_stay_text_and_the_stated_memory_is_right(loop, tmp_path):
    names = ['*/ #error /* "\\', "Δp ??/ (°C)\n$tables policy_x"]
    plant = loop(0.8, 0.5).start({"x_names": names[:1], "u_names": names[1:], "period": 0.5})
    plant.run(60)
    extra = "const char *x[] = OVEN_X_NAMES, *u[] = OVEN_U_NAMES;\ndouble period = OVEN_PERIOD;\n"
    library = compiled(plant.controller, tmp_path, extra=extra, prefix="oven")
    assert ctypes.c_char_p.in_dll(library, "x").value.decode() == names[0]
    assert ctypes.c_char_p.in_dll(library, "u").value.decode() == names[1].replace("\n", "\\n")
    assert ctypes.c_double.in_dll(library, "period").value == 0.5
    stated = (tmp_path / "policy0.c").read_text(encoding="utf-8").partition("its state about ")[2].split()[0]
    assert 1000 * float(stated) == pytest.approx(ctypes.c_int.in_dll(library, "size").value, rel=0.05)
    with pytest.raises(ConfigError, match="prefix"):
        c_source(Frozen.of(plant.controller._engine), prefix="a;b")


@pytest.mark.parametrize(
    ("plant", "learning", "ahead", "named"),
    [
        ({}, {"profile": "paper"}, None, 'profile = "paper"'),
        ({}, {}, {"price": [[1.0]]}, r"schedule \(price\)"),
        ({}, {}, None, "still probing"),
    ],
)
def test_what_c_cannot_carry_is_refused_by_name(loop, plant, learning, ahead, named):
    plant = loop(0.8, 0.5).start(plant, **learning)
    plant.run(3, ahead=ahead)
    with pytest.raises(ConfigError, match=named):
        Frozen.of(plant.controller._engine)


NOT_LINEAR = {
    "curves": ({"valve": lambda u: u * u / 50, "curve": lambda z: 50 + 9 * np.arcsinh(z / 9 - 5.5)}, {"x_ceiling": 60}),
    "stiction": ({"stem": lambda u, at: u - np.sign(u - at) if abs(u - at) > 3 else at}, {"u_rate": 15}),
    "steps": ({"stem": lambda u, at: 5 * round(u / 5)}, {}),
    "throughput": ({"flowing": True, "delay": 6}, {}),
    "lag": ({"speed": lambda z, push: (50 / max(z, 10)) ** 1.5 * (1.4 if push > z else 0.7)}, {}),
    "minimum": ({}, {"u_min_on": 42, "u_dwell": 7, "u_step": 0.1}),
}


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_a_plant_that_is_not_linear_and_a_setpoint_that_ramps(rig, tmp_path, name):
    parts, limits = NOT_LINEAR[name]
    plant = rig(**parts).primed(limits)
    assert bool(plant.controller.model().operating_point) == bool(parts)

    def drive(plant, step):
        for t in range(300):
            plant.flow = 1 + 0.35 * plant.flowing * np.sin(t / 30)
            setpoint = 66 if t < 70 else 37 if t < 150 else 37 + 0.1 * (t - 150)
            u, mode = step([None] if t % 61 == 9 else plant.read(), plant.d, [setpoint], None)
            plant.advance(u)
            yield u, mode

    compare(plant, drive, tmp_path, in_float=0.2)


def test_a_staged_input_beside_a_continuous_one_under_a_ceiling(process, tmp_path):
    told = {"u_levels": [[0, 30, 60, 100], []], "u_dwell": [4, 1], "u_rest": [30, 50], "x_ceiling": 62}
    plant = process(gain=[[1, 0.2]], lag=20, delay=2, u_rest=np.array([30, 50])).start(told)
    plant.run(200)

    def drive(plant, step):
        for t in range(200):
            u, mode = step(plant.read(), None, [[55, 70, 35, 50][t // 50]], [100, 50] if t == 120 else None)
            plant.advance(u)
            yield u, mode

    us, _ = compare(plant, drive, tmp_path, in_float=0.5)
    assert set(us[:, 0]) >= {0, 30, 60}


def test_an_angle_takes_the_short_way_round(process, tmp_path):
    plant = process(gain=0.05, lag=np.inf, delay=1, rest=350).start({"x_wrap": 360, "gain": -0.5})
    plant.run(200, sensor=lambda x: [x[0] % 360])

    def drive(plant, step):
        for t in range(300):
            u, mode = step([plant.read()[0] % 360], None, [[20, 120, 300][t // 100]], None)
            plant.advance(u)
            assert t != 99 or abs(plant.y[0] - 30) < 2
            yield u, mode

    compare(plant, drive, tmp_path, in_float=0.2)


FUZZ = """
#include <math.h>
#include <stdlib.h>
#include "policy.c"

static policy_real drawn(void) {
    static const policy_real odd[] = {NAN, INFINITY, -1e38f, 1e29f, 1e12f, 0};
    return rand() % 40 ? (policy_real)(rand() % 4000) / 100 + 30 : odd[rand() % 6];
}

int main(void) {
    policy_state *state = malloc(sizeof *state);
    for (int t = 0; t < 3000; t++) {
        policy_real x = drawn(), d = drawn(), setpoint = drawn(), applied[2] = {drawn(), drawn()}, u[2];
        if (t % 300 == 0) policy_init(state);
        policy_step(state, &x, &d, t % 9 ? NULL : &setpoint, t % 7 ? NULL : applied, u);
        if (!((u[0] == 0 || u[0] == 100) && u[1] >= 0 && u[1] <= 100)) return 2;
    }
    free(state);
}
"""


@pytest.mark.parametrize(("single", "small"), [(True, 1), pytest.param(False, 0, marks=pytest.mark.slow)])
def test_no_numbers_take_it_beyond_its_memory_or_its_limits(process, tmp_path, single, small):
    told = {"u_levels": [[0, 100], []], "u_rest": [0, 50], "x_ceiling": 62}
    plant = process(gain=[[0.3, 1, 0.5]], delay=2, disturbances=1, u_rest=np.array([0, 50])).start(told)
    plant.run(120)
    plant.controller._engine._learner._probe.finish()
    (tmp_path / "policy.c").write_text(c_source(Frozen.of(plant.controller._engine), single=single), encoding="utf-8")
    (tmp_path / "fuzz.c").write_text(FUZZ)
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    subprocess.run([*STRICT, *checks, f"-DPOLICY_SMALL={small}", "fuzz.c", "-o", "fuzz"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "fuzz"], env={"ASAN_OPTIONS": "detect_leaks=0"}, check=True)
