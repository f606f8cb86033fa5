"""What an operator may change. A change is first put into words, and is made only once those are confirmed."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dapctl.arrays import Tree
from dapctl.errors import InputError, quoted
from dapctl_transport.client import Client
from dapctl_transport.client.plant import plant_of

_MODES = {
    "auto": "dapctl will take the plant over, and move its actuators.",
    "manual": "dapctl will stop controlling, and only watch. Something else must then look after the plant.",
}


@dataclass(frozen=True)
class Change:
    loop: str
    question: str
    make: Callable[[Client], None]
    remark: str = ""
    warnings: tuple[str, ...] = ()


def proposed(loop: str, status: Tree, form: Mapping[str, str]) -> Change:
    """`form` has "mode", "frozen", or "state" and "setpoint". Raises InputError."""
    if (mode := form.get("mode")) in _MODES:
        lost = f"State was lost: {status.get('state_lost')}. Check the setpoint first."
        warnings = (lost,) if mode == "auto" and status.get("state_lost") else ()
        return Change(loop, f"Switch to {mode}?", lambda client: client.set_mode(mode), _MODES[mode], warnings)
    if form.get("frozen") == "yes":
        return Change(loop, "Freeze learning?", Client.freeze, "The present model and policy will stay as they are.")
    if form.get("frozen") == "no":
        remark = "The policy will change again, and a test signal may be played."
        return Change(loop, "Go on learning?", lambda client: client.freeze(False), remark)
    if (state := form.get("state")) in [str(i) for i in range(len(status["setpoint"]))]:
        return _setpoint(loop, status, int(state or 0), form.get("setpoint", ""))
    raise InputError("bad_request", "this is no change of the mode, a setpoint or the learning")


def carry_out(change: Change, client: Client, seconds: float) -> str | None:
    """Why the journal lacks the change, if it still does after so many seconds. Raises NoReply or InputError."""
    change.make(client)
    give_up = time.monotonic() + seconds
    while (status := client.status())["storage"] != "off" and not status.get("stored", True):
        if status["stored"] is False or time.monotonic() > give_up:
            return str(status["storage_error"] or "the disk has not confirmed it")
        time.sleep(0.01)
    return "the loop's file gives no service.state_dir" if status["storage"] == "off" else None


def _setpoint(loop: str, status: Tree, i: int, text: str) -> Change:
    plant = plant_of(status)
    signal = plant.x_signals[i]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError("bad_setpoint", f"the setpoint of {signal.name} is {quoted(text)}; expected a number")

    def among(setpoint: list[float]) -> list[float]:
        return [value if k == i else entry for k, entry in enumerate(setpoint)]

    def make(client: Client) -> None:
        """The other states keep what they have by then."""
        client.set_setpoint(among(client.status()["setpoint"]))

    old, new = (f"{entry:.12g} {signal.unit}".rstrip() for entry in (status["setpoint"][i], value))
    warnings = (
        plant.unreachable(among(status["setpoint"])).get(i),
        "this ends the schedule of setpoints that is in force" if "setpoint" in status.get("ahead", ()) else None,
    )
    question = f"Change the setpoint of {signal.name} from {old} to {new}?"
    return Change(loop, question, make, "It holds from the next tick on.", tuple(filter(None, warnings)))
