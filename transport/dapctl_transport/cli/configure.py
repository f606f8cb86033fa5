"""`dapctl init`, `check` and `keygen`: the files that a daemon starts from."""

import json
import math
import shlex
import tomllib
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
from dapctl_transport.cli.options import ConfigFile, printable
from dapctl_transport.keys import write_key_pair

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


def check(config: ConfigFile) -> None:
    """Check a configuration, and the key files that it names."""
    checked = load_config(config)
    plant, service = checked.plant, checked.service
    if service.key:
        from dapctl_transport.daemon.listener import Keys

        Keys(service)
    notes = _notes(checked)
    if checked.bridge is not None:
        from dapctl_transport.bridge.load import load_bridge

        notes += load_bridge(checked, config.absolute().parent).device.settings.notes()
    sizes = f"states {plant.states}, inputs {plant.inputs}, profile {checked.learning.profile}"
    print(printable(f"{config} is valid: {sizes}, at {service.bind}"))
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
