"""The states of earlier formats, as today's. They hold the ticks and the regression's factor, and those are enough:
the policy is solved for anew.
"""

from typing import Any

from dapctl.arrays import Tree
from dapctl.portrait import Loop, Portrait
from dapctl.practical.compete import Contest
from dapctl.practical.history import Archive, Record
from dapctl.practical.layouts import LAYOUTS
from dapctl.practical.run.envelope import Envelope
from dapctl.practical.run.overload import Overload
from dapctl.practical.run.probe import LONGEST, Progress
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.settings import Settings
from dapctl.practical.state import State

_FORMAT_2 = {
    "state": "record running progress former schedule guard comparison reversal envelope "
    "due alarm tracking recording setpoint d suggested hints",
    "revision": "policy estimate end evident settled hints cut former",
    "running": "policy estimate innovations",
    "policy": "model observer target gains errors M priced limited price deviations",
    "observer": "noise covariance gain thresholds wandering patience",
    "progress": "tick inputs rest round until",
    "guard": "ages scale level intervals since departure",
}
"""The layouts that have changed since."""


def current(tree: Tree, settings: Settings) -> tuple[State, bool]:
    """The state; and whether it was in control, with a policy that this release cannot run."""
    if "state" not in tree:
        return _from_format_1(tree, settings), bool(tree["plan"]) and not tree["probe_left"]
    if "state" in tree["state"]:
        return _from_format_2(_fields(tree["state"]), settings)
    return LAYOUTS.unpack(tree["state"]), False


def portrait_in(revision: Tree) -> Portrait:
    """Of a revision of format 2 or later."""
    if "revision" not in revision:
        portrait: Portrait = LAYOUTS.unpack(revision).policy.portrait
        return portrait
    policy = _fields(_fields(revision)["policy"])
    model, gains, target = (LAYOUTS.unpack(policy[name]) for name in ("model", "gains", "target"))
    return Portrait(model, policy["deviations"], Loop(gains[0].K, _fields(policy["observer"])["gain"], target.free))


def _fields(tree: Tree) -> dict[str, Any]:
    ((tag, values),) = tree.items()
    return dict(zip(_FORMAT_2[tag].split(), values, strict=True))


def _from_format_2(old: Tree, settings: Settings) -> tuple[State, bool]:
    progress, guard = _fields(old["progress"]), _fields(old["guard"])
    inputs, policy = LAYOUTS.unpack(progress["inputs"]), old["running"] and _fields(_fields(old["running"])["policy"])
    state = State(
        record=LAYOUTS.unpack(old["record"]),
        regimes=(),
        contest=Contest(LAYOUTS.unpack(old["hints"]), latest=LAYOUTS.unpack(policy["model"]) if policy else None),
        running=None,
        progress=Progress(progress["tick"], inputs, progress["rest"]),
        overload=Overload(),
        schedule=LAYOUTS.unpack(old["schedule"]),
        envelope=LAYOUTS.unpack(old["envelope"]),
        silences=guard["ages"],
        borne=guard["departure"] or [0.0] * settings.plant.inputs,
        tracking=False,
        **{name: old[name] for name in ("due", "alarm", "recording", "setpoint", "d", "suggested")},
    )
    return state, bool(policy) and not (any(inputs) and progress["tick"] < LONGEST)


def _from_format_1(old: Tree, settings: Settings) -> State:
    history, plant = old["history"], settings.plant
    archive = Archive(history["archive"], history["count"])
    return State(
        record=Record(archive, (), history["start"], history["ticks"], old["epoch_start"]),
        regimes=(),
        contest=Contest(),
        running=None,
        progress=Progress(old["probe_tick"], tuple((settings.probe > 0).tolist()), old["probe_rest"]),
        overload=Overload(),
        schedule=Schedule(plant.states, old["schedule"]["wait"]),
        envelope=Envelope.of(plant),
        silences=[0] * plant.states,
        borne=[0.0] * plant.inputs,
        alarm=None,
        tracking=False,
        d=[],
        **{name: old[name] for name in ("due", "recording", "setpoint", "suggested")},
    )
