"""`dapctl init`, `check` and `keygen`: the files that a daemon starts from."""

import json
import math
import shlex
import tomllib
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from dapctl.config import Config, load_config
from dapctl.config.load import MAX_NAME
from dapctl.config.plant import MAX_INPUTS, MAX_STATES
from dapctl.errors import ConfigError
from dapctl_transport.cli.options import Sources, printable
from dapctl_transport.keys import write_key_pair
from dapctl_transport.site import is_site, loop_paths, read_loop

_LISTED = 3
_GENERIC = frozenset({"dapctl", "loop", "config"})
"""A file that is called so says less about its loop than its folder does."""


def init(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The file to write.")] = Path("dapctl.toml"),
    states: Annotated[int, typer.Option(min=1, max=MAX_STATES, help="How many values are measured.")] = 2,
    inputs: Annotated[int, typer.Option(min=1, max=MAX_INPUTS, help="How many values are set.")] = 1,
) -> None:
    """Write a commented configuration. An existing file is never overwritten."""
    template = Template(files(__package__).joinpath("template.toml").read_text(encoding="utf-8"))
    names = {
        "x_names": json.dumps([f"Sensor {i + 1} (unit)" for i in range(states)]),
        "u_names": json.dumps([f"Actuator {j + 1} (%)" for j in range(inputs)]),
    }
    name = _loop_name(config)
    names["name"] = json.dumps(name, ensure_ascii=False)
    names["state_dir"] = json.dumps(f"state-{name}" if _taken(config.parent / "state") else "state", ensure_ascii=False)
    text = template.substitute(names, states=states, inputs=inputs, gain=[[0.0] * states] * inputs)
    load_config(tomllib.loads(text))
    config.parent.mkdir(parents=True, exist_ok=True)
    try:
        with config.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise ConfigError(f"{config} exists already; name another file, or remove it first") from None
    print(printable(f"Wrote {config}. Set its limits, then run: dapctl serve {shlex.quote(str(config))}"))


def check(sources: Sources) -> None:
    """Check a loop's file and the key files that it names; or a folder of loops, and how they fit together."""
    if is_site(sources):
        _check_site(sources)
        return
    (path,) = sources
    checked = load_config(path)
    _check_keys(checked)
    notes = _notes(checked)
    if checked.bridge is not None:
        from dapctl_transport.bridge.load import load_bridge

        notes += load_bridge(checked, path.absolute().parent).device.settings.notes()
    sizes = f"states {checked.plant.states}, inputs {checked.plant.inputs}, profile {checked.learning.profile}"
    print(printable(f"{path} is valid: {sizes}, at {checked.service.bind}"))
    for note in notes:
        print(printable(f"note: {note}"))


def keygen(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="The path of the two files, without a suffix.")] = Path(
        "dapctl"
    ),
) -> None:
    """Write a CURVE key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    if name.name in ("", "..") or name.is_dir():
        name = name / "dapctl"
    public, secret = write_key_pair(name)
    print(printable(f"Wrote {public} (public) and {secret} (secret)."))


def _check_site(sources: Sequence[Path]) -> None:
    """Every mistake is named at once. A note that many files share is given once."""
    from dapctl_transport.bridge.shared import Shared
    from dapctl_transport.bridge.site import check_size, wired_site

    loops = wired_site([read_loop(path) for path in loop_paths(sources)], Shared())
    errors: list[str] = []
    notes: defaultdict[str, list[str]] = defaultdict(list)
    for loop in loops:
        if loop.error or (config := loop.file.config) is None:
            errors.append(str(loop.error))
            continue
        try:
            _check_keys(config)
        except ConfigError as error:
            errors.append(f"{loop.file.path}: {error}")
        for note in _notes(config) + (loop.setup.device.settings.notes() if loop.setup else []):
            notes[note].append(loop.file.path.name)
    if errors:
        raise ConfigError("\n".join([f"{len(errors):,} of {len(loops):,} files cannot be used", *errors]))

    binds = dict.fromkeys(loop.file.service.bind for loop in loops if loop.file.service)
    count = f"{len(loops):,} loop{'s' * (len(loops) != 1)}, {sum(bool(loop.setup) for loop in loops):,} with a bridge"
    print(printable(f"{sources[0] if len(sources) == 1 else 'The site'} is valid: {count}, at {_some(list(binds))}"))
    for note, names in notes.items():
        print(printable(f"note: {_some(names)}: {note}"))
    try:
        check_size(loops)
    except ConfigError as error:  # The daemon can serve them, and several bridges can.
        print(f"note: {error}")


def _some(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)


def _check_keys(config: Config) -> None:
    if config.service.key:
        from dapctl_transport.daemon.listener import Keys

        Keys(config.service)


def _loop_name(file: Path) -> str:
    name = file.resolve().parent.name if file.stem.lower() in _GENERIC else file.stem
    return "".join(filter(str.isprintable, name))[:MAX_NAME].strip() or "loop"


def _taken(state: Path) -> bool:
    """Whether a configuration beside this folder has it as its own."""
    for file in filter(Path.is_file, state.parent.glob("*.toml")):
        with suppress(ConfigError):
            if load_config(file).service.state_dir == str(state.absolute()):
                return True
    return False


def _notes(config: Config) -> list[str]:
    """What is allowed, but is often not meant."""
    plant, service = config.plant, config.service
    notes = {
        "plant.u_min or u_max is not set, so the action has no hard limit": math.inf
        in map(abs, plant.u_min + plant.u_max),
        "service.state_dir is not set, so what is learned ends with the process": service.state_dir is None,
        "service.insecure lets anyone who reaches the endpoint move the plant": service.exposed,
    }
    return config.notices(plant.setpoint) + [note for note, applies in notes.items() if applies]
