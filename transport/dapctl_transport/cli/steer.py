"""`dapctl status`, `mode`, `setpoint`, `freeze`, `reset` and `reload`: look at or steer a running daemon."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer

from dapctl.arrays import Tree
from dapctl.config.signals import printable
from dapctl.errors import ConfigError
from dapctl_transport.cli import options
from dapctl_transport.cli.options import Daemon, Json, finds_daemon
from dapctl_transport.cli.setpoints import read_assignments, setpoint_of
from dapctl_transport.client import Client
from dapctl_transport.watch.signals import signals_of
from dapctl_transport.watch.summary import summary

_FIRST = "name", "mode", "reason", "warning", "limit", "bridge_faults", "steps", "t", "x", "d", "setpoint", "u", "cost"
_UNSHOWN = "plant", "revision", "loop_id", "edited", "default_cost", "notices", "findings"
_LOOK_SECONDS = 0.01


@finds_daemon
def status(daemon: Daemon, as_json: Json = False) -> None:
    """Print the state of a running daemon."""
    found = daemon.ask(Client.status)
    if as_json:
        print(json.dumps(found))
        return
    print(*summary(found), "", sep="\n")
    shown = {name: value for name, value in found.items() if value not in (None, [], {}) and name not in _UNSHOWN}
    if "solve_seconds" in shown:
        shown["solve_seconds"] = shown["solve_seconds"][-1]
    first = [name for name in _FIRST if name in shown]
    for name in dict.fromkeys([*first, *shown]):
        print(f"{printable(name):{max(map(len, shown))}}  {as_text(shown[name])}")


@finds_daemon
def mode(
    daemon: Daemon,
    mode: Annotated[str | None, typer.Argument(metavar="auto|manual", help="Left out, the mode is printed.")] = None,
    as_json: Json = False,
) -> None:
    """Hand the plant to the controller (auto), or have it only watch and learn (manual)."""
    change = None if mode is None else lambda client: client.set_mode(mode)
    with steered(daemon, change) as found:
        _show(found, "mode", as_json)


@finds_daemon
def setpoint(
    daemon: Daemon,
    values: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="VALUE",
            help="NAME=VALUE for some states; or one value for each, or for all. Left out, they are printed.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Change the setpoint, from the next tick on."""
    assignments = read_assignments(values or [])

    def change(client: Client) -> None:
        before = client.status()
        client.set_setpoint(setpoint_of(assignments, signals_of(before, "x"), before["setpoint"]))

    with steered(daemon, change if assignments else None) as found:
        if as_json or not any(found["plant"].get("x_names", ())):
            _show(found, "setpoint", as_json)
        else:
            pairs = zip(signals_of(found, "x"), found["setpoint"], strict=True)
            print(
                "setpoint:", ", ".join(f"{signal.name} {value:.15g} {signal.unit}".rstrip() for signal, value in pairs)
            )
        notices = [*found.get("notices", ()), found.get("findings", {}).get("unreachable")]
        for notice in filter(None, notices if assignments else ()):
            warn(notice)


@finds_daemon
def freeze(
    daemon: Daemon,
    off: Annotated[bool, typer.Option("--off", help="Go on learning.")] = False,
    as_json: Json = False,
) -> None:
    """Stop learning, and keep controlling with the present policy."""
    with steered(daemon, lambda client: client.freeze(not off)) as found:
        _show(found, "frozen", as_json)


@finds_daemon
def reset(
    daemon: Daemon,
) -> None:
    """End the present run, so that any client and any tick may come next. What was learned stays."""
    daemon.ask(Client.reset)
    print("The next step starts a new run.")


@finds_daemon
def reload(daemon: Daemon, as_json: Json = False) -> None:
    """Have the daemon take over its edited configuration file, between two ticks. What was learned stays."""
    outcome: Tree = {}

    def change(client: Client) -> None:
        if (theirs := client.status().get("config_file")) is None:
            raise OSError(f"the daemon at {daemon.endpoint} is of an earlier release, which cannot reload; restart it")
        # In a container the daemon knows the same file by a path that does not exist here.
        with suppress(OSError):
            if daemon.config and not daemon.config.samefile(theirs):
                raise ConfigError(f"the daemon at {daemon.endpoint} runs {theirs}, not {daemon.config}; edit that file")
        outcome.update(client.reload())

    with steered(daemon, change) as found:
        if as_json:
            print(json.dumps({name: outcome[name] for name in ("changes", "needs_restart", "bridge_needs_restart")}))
            return
        file = printable(found["config_file"])
        print(f"Reloaded {file}." if outcome["changes"] else f"{file} has nothing new to take over.")
        for line in outcome["changes"]:
            print(f"  {printable(line)}")
        for process, keys in ("daemon", outcome["needs_restart"]), ("bridge", outcome["bridge_needs_restart"]):
            if keys:
                warn(f"only a restart of the {process} takes over {', '.join(keys)}")
        for notice in found["notices"]:
            warn(notice)


@contextmanager
def steered(daemon: Daemon, change: Callable[[Client], None] | None) -> Iterator[Tree]:
    """The status after a change. Once that has been shown, raises OSError if the change did not reach the disk."""

    def question(client: Client) -> Tree:
        if change is None:
            return client.status()
        change(client)
        give_up = time.monotonic() + options.DEADLINE
        while _unsettled(found := client.status()) and time.monotonic() < give_up:
            time.sleep(_LOOK_SECONDS)
        return found

    yield (found := daemon.ask(question))
    if change and (_unsettled(found) or found.get("stored") is False):
        raise OSError(
            f"this is in force, but was not stored: {found['storage_error'] or 'the disk has not confirmed it'}. "
            "Until the disk works again, a restart may lose it; `dapctl status` tells when it is safe."
        )


def warn(text: str) -> None:
    typer.echo(f"warning: {printable(text)}", err=True)


def _unsettled(status: Tree) -> bool:
    return status["storage"] != "off" and status.get("stored", True) is None


def _show(found: Tree, name: str, as_json: bool) -> None:
    print(json.dumps({name: found[name]}) if as_json else f"{name}: {as_text(found[name], digits=15)}")


def as_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{printable(name)} {as_text(entry, 3)}" for name, entry in value.items())
    if isinstance(value, list):
        return " ".join(as_text(entry, digits) for entry in value)
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


STEERING = mode, setpoint, freeze, reset, reload
