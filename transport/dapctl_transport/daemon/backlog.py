"""When requests have queued up, only a run's newest state is worth acting on."""

from collections.abc import Sequence

from dapctl.arrays import Tree
from dapctl.costs import checked_cost
from dapctl.errors import InputError
from dapctl.loop.ahead import checked_ahead
from dapctl.loop.applied import checked_applied
from dapctl.loop.engine import Engine
from dapctl.loop.sensors import checked_disturbances
from dapctl.loop.ticks import checked_tick, staleness
from dapctl.vectors import checked_readings, checked_vector
from dapctl_transport.daemon.large_costs import is_large
from dapctl_transport.protocol import READ_ONLY, Request


def superseded(requests: Sequence[Request], engine: Engine, run: str | None) -> set[int]:
    """The places of the queued steps of `run` that a later one makes pointless.

    The cost, setpoint and schedules of such a step hold from then on, so they move to the next step if that has none.
    A step that will be refused supersedes nothing, and nothing is superseded across a repeat or another operation.
    """
    places: set[int] = set()
    earlier: tuple[int, Tree] | None = None
    last = engine.tick
    for place, request in enumerate(requests):
        if isinstance(request, InputError) or request["op"] in READ_ONLY:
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
                _inherit(request, earlier[1], engine)
            earlier, last = (place, request), tick
    return places


def check_step(request: Tree, engine: Engine) -> int:
    """A step's tick. Raises InputError if the engine would refuse its values, but leaves the engine untouched."""
    states, inputs = engine.config.plant.states, engine.config.plant.inputs
    tick = checked_tick(request.get("t"))
    checked_readings(request.get("x"), states, "x", "bad_state")
    checked_disturbances(request.get("d"), len(engine.d))
    if request.get("ahead") is not None:
        checked_ahead(request["ahead"], engine.config)
    if request.get("cost") is not None and not is_large(request["cost"]):
        checked_cost(request["cost"], states, inputs)
    if request.get("setpoint") is not None:
        checked_vector(request["setpoint"], states, "setpoint", "bad_setpoint")
    checked_applied(request.get("u_applied"), inputs)
    return tick


def _inherit(request: Tree, earlier: Tree, engine: Engine) -> None:
    own = {name: rows for name, rows in (request.get("ahead") or {}).items() if rows is not None}
    ticks, schedules = int(request["t"]) - int(earlier["t"]), checked_ahead(earlier.get("ahead") or {}, engine.config)
    plain, rows = earlier.get("setpoint"), schedules.get("setpoint")
    if plain is not None and rows is not None and len(rows) and rows[0].tolist() != checked_vector(plain, None, "", ""):
        del schedules["setpoint"]  # Its own step has ended it.
    if schedules:
        request["ahead"] = {name: rows[min(ticks, len(rows) - 1) :] for name, rows in schedules.items()} | own
    # An older setpoint must not end a schedule.
    fields = ["cost"] if len((schedules | own).get("setpoint", ())) else ["cost", "setpoint"]
    request |= {field: earlier.get(field) for field in fields if request.get(field) is None}


def _sound_tick(request: Tree, engine: Engine) -> int | None:
    try:
        return check_step(request, engine)
    except InputError:
        return None
