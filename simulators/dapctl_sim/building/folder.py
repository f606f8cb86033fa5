"""The building's folder of loop files, and the processes that serve it."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from dapctl.errors import ConfigError, quoted
from dapctl_sim.building.rooms import room_config
from dapctl_sim.live.child import Child
from dapctl_sim.live.loop_file import loop_text
from dapctl_transport.client.fleet import Fleet, Seen

T = TypeVar("T")

START_SECONDS = 120.0
_MARK = "# A simulated room of `dapctl-sim building`."


def write_rooms(folder: Path, names: Sequence[str]) -> None:
    """Files that are there stay as they are. Raises ConfigError for a folder of other loops, as those may be real."""
    if folder.exists() and not folder.is_dir():
        raise ConfigError(f"{folder} is a file; expected a folder")
    for file in folder.glob("*.[tT][oO][mM][lL]"):
        if not file.name.startswith(".") and _MARK.encode() not in file.read_bytes():
            raise ConfigError(f"{folder} holds {quoted(file.name)}, which is no simulated room; name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        # The clock runs fast, so a run that was killed must not keep the next one out for three periods.
        service = {"bind": "tcp://127.0.0.1:*", "state_dir": f"state/{name}", "run_timeout": 3.0}
        if not (path := folder / f"{name}.toml").exists():
            path.write_text(f"{_MARK}\n\n{loop_text(room_config(name) | {'service': service})}", encoding="utf-8")


def served_rooms(folder: Path, names: Sequence[str], fleet: Fleet, stack: ExitStack) -> list[Seen]:
    """By the folder's daemon, or else by one that lasts as long as `stack`. Raises ConfigError or OSError."""
    if not any(seen.status for seen in fleet.look()):
        daemon = stack.enter_context(Child(folder / "daemon.log", "serve", folder))
        _await(daemon, "the daemon", lambda: re.search('"event": "ready"', daemon.output()))
    loops = {seen.name: seen for seen in fleet.look()}
    for name in names:
        if why := loops[name].error if name in loops else "no file has that name":
            raise ConfigError(f"{name} is not served: {why}")
    return [loops[name] for name in names]


def page_address(folder: Path, stack: ExitStack) -> str:
    """Of a `dapctl web` that lasts as long as `stack`. Raises OSError."""
    web = stack.enter_context(Child(folder / "web.log", "web", folder, "--operate", "--bind", "127.0.0.1:*"))
    return _await(web, "the page", lambda: re.search(r'"url": "(.*?)"', web.output()))[1]


def _await(child: Child, name: str, ready: Callable[[], T | None]) -> T:
    give_up = time.monotonic() + START_SECONDS
    while (found := ready()) is None:
        if child.process.poll() is not None or time.monotonic() > give_up:
            raise OSError(f"{name} did not start: {child.output().strip()[-2000:]}")
        time.sleep(0.05)
    return found
