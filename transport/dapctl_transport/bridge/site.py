"""The loops of one bridge: each file's adapter, and the rules by which they fit beside each other."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from dapctl.errors import ConfigError
from dapctl_transport.bridge.load import Setup, load_bridge
from dapctl_transport.bridge.places import Place
from dapctl_transport.bridge.shared import Shared
from dapctl_transport.site import LoopFile, without_clashes

MAX_OPEN_FILES = 960
"""The libraries for MQTT, Modbus and serial ports wait with select(), which knows no descriptor above 1,023."""
_TO_THE_DAEMON = 2


@dataclass(frozen=True)
class Wired:
    """A loop's file with its adapter, or with why it can have none. It has neither if there is no [bridge] table."""

    file: LoopFile
    setup: Setup | None = None
    error: str | None = None


def wired_site(files: Sequence[LoopFile], shared: Shared, running: Sequence[Wired] = ()) -> list[Wired]:
    """In a clash, a running loop stays. Otherwise nothing says whose an actuator is, so neither loop gets it."""
    loops = [_wired(file, shared) for file in without_clashes(files, [loop.file for loop in running])]
    setups = {loop.file.path: loop.setup for loop in (*running, *loops) if loop.setup}
    reasons = dict(_disagreements(setups, {loop.file.path for loop in running})) | dict(_overlaps(setups))
    return [
        Wired(loop.file, error=f"{loop.file.path}: {why}") if (why := reasons.get(loop.file.path)) else loop
        for loop in loops
    ]


def check_size(loops: Sequence[Wired]) -> None:
    """Raises ConfigError if they are too many for one bridge."""
    needs = [_TO_THE_DAEMON + loop.setup.device.open_files for loop in loops if loop.setup]
    if sum(needs) > MAX_OPEN_FILES:
        raise ConfigError(
            f"{len(needs):,} loops need up to {sum(needs):,} sockets and files, and one bridge holds {MAX_OPEN_FILES}, "
            f"which is enough for {len(needs) * MAX_OPEN_FILES // sum(needs)} such loops; "
            "split the files over several bridges, and keep the units of a line together"
        )


def _wired(file: LoopFile, shared: Shared) -> Wired:
    if file.config is None or file.config.bridge is None:
        return Wired(file, error=file.error)
    try:
        return Wired(file, load_bridge(file.config, file.path.parent, shared))
    except ConfigError as error:
        return Wired(file, error=f"{file.path}: {error}")
    except (
        Exception,
        SystemExit,
    ) as error:  # Users' code runs here, beside loops that are at work.
        return Wired(file, error=f"{file.path}: bridge: cannot be loaded: {type(error).__name__}: {error}")


def _overlaps(setups: dict[Path, Setup]) -> Iterator[tuple[Path, str]]:
    users: defaultdict[Place, list[Path]] = defaultdict(list)
    for path, setup in setups.items():
        for place in setup.device.places():
            users[place].append(path)
    for place, paths in reversed(users.items()):
        rivals = [other for length in range(len(place)) for other in users.get(place[: length + 1], ())]
        for path in paths:
            if other := next((rival for rival in rivals if rival != path), None):
                for one, another in (path, other), (other, path):
                    yield one, f"bridge: {another.name} also uses {', '.join(place)}; expected one loop for each"


def _disagreements(setups: dict[Path, Setup], running: set[Path]) -> Iterator[tuple[Path, str]]:
    """A line has the settings of the loops that run on it, or else of most of its loops."""
    lines: defaultdict[str, dict[Path, dict[str, object]]] = defaultdict(dict)
    for path, setup in setups.items():
        if wiring := setup.device.wiring:
            lines[wiring.line][path] = dict(wiring.settings)
    for line, users in lines.items():
        votes = Counter(tuple(settings.values()) for settings in users.values())
        ranks = {path: (path in running, votes[tuple(settings.values())]) for path, settings in users.items()}
        leader = max(ranks, key=ranks.__getitem__)
        for path, settings in users.items():
            if key := next((key for key, value in settings.items() if value != users[leader][key]), None):
                ours, theirs = (str(users[each][key]).lower() for each in (path, leader))
                yield (
                    path,
                    f"bridge.{key}: is {ours}, but {theirs} in {leader.name}; the loops on {line} must agree",
                )
