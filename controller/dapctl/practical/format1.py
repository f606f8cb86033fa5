"""The state that format 1 stored, as today's. It held the ticks and the regression's factor, and those are enough."""

from dapctl.arrays import Tree
from dapctl.practical.history import Archive, Record
from dapctl.practical.identify.select import Hints
from dapctl.practical.run.envelope import Envelope
from dapctl.practical.run.guard import Guard
from dapctl.practical.run.probe import Progress
from dapctl.practical.run.reversal import ReversalTest
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.settings import Settings
from dapctl.practical.state import State


def migrated(old: Tree, settings: Settings) -> State:
    """Without a policy: that has to be solved for anew."""
    history, plant = old["history"], settings.plant
    archive = Archive(history["archive"], history["count"])
    return State(
        record=Record(archive, (), history["start"], history["ticks"], old["epoch_start"]),
        running=None,
        progress=Progress(old["probe_tick"], tuple((settings.probe > 0).tolist()), old["probe_rest"]),
        former=None,
        schedule=Schedule(plant.states, old["schedule"]["wait"]),
        guard=Guard([0] * plant.states, []),
        comparison=None,
        reversal=ReversalTest(),
        envelope=Envelope.of(plant),
        due=old["due"],
        alarm=None,
        tracking=False,
        recording=old["recording"],
        setpoint=old["setpoint"],
        d=[],
        suggested=old["suggested"],
        hints=Hints(),
    )


def was_in_control(old: Tree) -> bool:
    """Whether it had a policy, and had finished its test signal."""
    return bool(old["plan"]) and not old["probe_left"]
