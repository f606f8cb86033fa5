"""When requests have queued up, only a run's newest state is worth acting on."""

from collections.abc import Sequence

from dapctl.arrays import Tree
from dapctl.costs import checked_cost
from dapctl.errors import InputError
from dapctl.loop.engine import Engine
from dapctl.loop.ticks import checked_tick, staleness
from dapctl.vectors import checked_vector
from dapctl_transport.protocol import Request


def superseded(requests: Sequence[Request], engine: Engine, run: str | None) -> set[int]:
    """The places of the queued steps of `run` that a later one makes pointless.

    The cost and the setpoint of such a step hold from then on, so they move to the next step if that has none.
    A step that will be refused supersedes nothing, and nothing is superseded across a repeat or another operation.
    """
    places: set[int] = set()
    earlier: tuple[int, Tree] | None = None
    last = engine.tick
    for place, request in enumerate(requests):
        if isinstance(request, InputError) or request["op"] == "status":
            continue
        if request["op"] != "step":
            earlier = None
        elif request.get("run") != run or (tick := _sound_tick(request, engine)) is None:
            continue
        elif last is not None and staleness(tick, last):
            earlier, last = None, 0 if tick == 0 and run is None else last
        else:
            if earlier:
                places.add(earlier[0])
                request |= {
                    field: earlier[1].get(field) for field in ("cost", "setpoint") if request.get(field) is None
                }
            earlier, last = (place, request), tick
    return places


def check_step(request: Tree, engine: Engine) -> int:
    """A step's tick. Raises InputError if the engine would refuse its values, but leaves the engine untouched."""
    states, inputs = engine.config.plant.states, engine.config.plant.inputs
    tick = checked_tick(request.get("t"))
    checked_vector(request.get("x"), states, "x", "bad_state")
    if request.get("cost") is not None:
        checked_cost(request["cost"], states, inputs)
    for field, size, code in ("setpoint", states, "bad_setpoint"), ("u_applied", inputs, "bad_action"):
        if request.get(field) is not None:
            checked_vector(request[field], size, field, code)
    return tick


def _sound_tick(request: Tree, engine: Engine) -> int | None:
    try:
        return check_step(request, engine)
    except InputError:
        return None
