"""What the commands share: options, and the way from an error to a message and an exit status."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NoReturn, TypeVar

import typer

from dapctl.config import signals
from dapctl.config.service import DEFAULT_ENDPOINT
from dapctl.errors import ConfigError, InputError, StepError
from dapctl_transport.client import Client, NoReply
from dapctl_transport.client.claim import Claim

__all__ = [
    "DEFAULT_ENDPOINT",
    "ConfigFile",
    "Connect",
    "Daemon",
    "Json",
    "Key",
    "ServerKey",
    "finds_daemon",
    "finds_file",
    "printable",
    "run_app",
    "state_folder",
]

T = TypeVar("T")

DEADLINE = 3.0

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The loop's TOML file.", show_default=False)]
Connect = Annotated[
    str, typer.Option("--connect", metavar="ENDPOINT", envvar="DAPCTL_CONNECT", help="Where the daemon listens.")
]
Key = Annotated[
    Path | None, typer.Option("--key", metavar="FILE", envvar="DAPCTL_KEY", help="This client's .key_secret file.")
]
ServerKey = Annotated[
    Path | None,
    typer.Option("--server-key", metavar="FILE", envvar="DAPCTL_SERVER_KEY", help="The daemon's .key file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
_ITS_FILE = "The loop's TOML file."
_ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", envvar="DAPCTL_CONFIG", help=_ITS_FILE)
]
_ConfigArgument = Annotated[Path | None, typer.Argument(metavar="CONFIG", help=_ITS_FILE, show_default=False)]


class _Operator(Client):
    """Means the loop of a file that may have a mistake, and so cannot be a client's `config`."""

    def __init__(self, daemon: "Daemon", deadline: float) -> None:
        super().__init__(daemon.endpoint, deadline=deadline, key=daemon.key, server_key=daemon.server_key)
        self._claim = daemon.claim


@dataclass(frozen=True)
class Daemon:
    """The way to a running daemon."""

    endpoint: str
    key: Path | None
    server_key: Path | None
    config: Path | None
    """The file by which it was found."""
    claim: Claim | None = None

    def client(self, deadline: float) -> Client:
        return _Operator(self, deadline)

    def ask(self, question: Callable[[Client], T]) -> T:
        """Raises NoReply with advice, or InputError."""
        with self.client(DEADLINE) as client:
            try:
                return question(client)
            except NoReply as error:
                keys = "are both keys the right ones" if self.key else "does it need --key"
                elsewhere = self.endpoint == DEFAULT_ENDPOINT and not self.config
                advice = " If it listens elsewhere, name its configuration with --config." * elsewhere
                raise NoReply(f"{error}; is the daemon running, and {keys}?{advice}") from None


def finds_daemon(command: Callable[..., None]) -> Callable[..., None]:
    """For a command with a parameter `daemon: Daemon`: puts the options that lead to a daemon in its place.

    The configuration file may also stand as an argument, before or after the command's own.
    """
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "daemon"]
    argument = next(filter(_argument_info, own), None)
    many = argument is not None and "list[" in str(argument.annotation)  # No other argument can follow a list.
    added = [each for each in inspect.signature(_find).parameters.values() if each.name != "named" or not many]

    def run(**arguments: Any) -> None:
        options = {each.name: arguments.pop(each.name) for each in added}
        value: Any = argument and arguments[argument.name]
        if argument and many and (files := [word for word in value or () if _is_config(word)]):
            value.remove(files[0])
            options["named"] = Path(files[0])
        elif argument and not many and value and _is_config(value):
            other = options["named"]
            arguments[argument.name], options["named"] = other and type(value)(other), Path(value)
        command(daemon=_find(**options), **arguments)

    return _signed(run, command, own + added)


def finds_file(command: Callable[..., None]) -> Callable[..., None]:
    """For a command whose first argument is, or may be, the loop's file: --config or DAPCTL_CONFIG can stand for it."""
    own = list(inspect.signature(command).parameters.values())
    places = list(filter(_argument_info, own))
    added = [each for each in inspect.signature(_find).parameters.values() if each.name in ("context", "config")]

    def run(context: typer.Context, its_file: Path | None, **arguments: Any) -> None:
        given = [arguments[each.name] for each in places if arguments[each.name] is not None]
        if len(given) == len(places) and _source(context, "its_file") == "COMMANDLINE":
            context.fail(f"Give {_argument_info(places[0]).metavar} or --config, not both.")
        if its_file and len(given) < len(places) and not any(map(_is_config, given)):
            given.insert(0, its_file)
        if len(given) < len(places):
            advice = " Name it, or give --config, or set DAPCTL_CONFIG." * (not given)
            context.fail(f"Missing argument '{_argument_info(places[len(given)]).metavar}'.{advice}")
        command(**arguments | {each.name: value for each, value in zip(places, given, strict=True)})

    optional = [
        each.replace(annotation=Annotated[Path | None, _argument_info(each)], default=None) if each in places else each
        for each in own
    ]
    return _signed(run, command, [*optional, added[0], added[1].replace(name="its_file")])


def _argument_info(parameter: inspect.Parameter) -> Any:
    marks = getattr(parameter.annotation, "__metadata__", ())
    return next((mark for mark in marks if isinstance(mark, typer.models.ArgumentInfo)), None)


def _signed(
    run: Callable[..., None], command: Callable[..., None], parameters: list[inspect.Parameter]
) -> Callable[..., None]:
    """`run` with the name and the help of `command`, and with these parameters for typer to read."""
    functools.update_wrapper(run, command)
    run.__signature__ = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in parameters])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _source(context: typer.Context, name: str) -> str:
    return getattr(context.get_parameter_source(name), "name", "")


def _find(
    context: typer.Context,
    named: _ConfigArgument = None,
    config: _ConfigOption = None,
    connect: Connect = DEFAULT_ENDPOINT,
    key: Key = None,
    server_key: ServerKey = None,
) -> Daemon:
    """The command line comes before the environment; within each, an endpoint comes before a file."""
    source = functools.partial(_source, context)
    if named and source("config") == "COMMANDLINE" and named != config:
        context.fail("Give CONFIG or --config, not both.")
    path, typed = named or config, named or source("config") == "COMMANDLINE"
    if path is None or (source("connect") != "DEFAULT" and not typed):
        return Daemon(connect, key, server_key, None)
    from dapctl_transport.client.locate import local_endpoint, service_in

    service, claim = service_in(path)
    if typed and source("connect") == source("key") == "ENVIRONMENT":  # These keys are another daemon's.
        key = server_key = None
    if key is None and server_key is None and service.key is not None:
        key = Path(service.key)  # The daemon always admits its own key.
    endpoint = connect if source("connect") == "COMMANDLINE" else local_endpoint(service)
    return Daemon(endpoint, key, server_key, path, claim)


def state_folder(source: Path) -> Path:
    """A daemon's TOML file stands for its state folder, and any other path for itself. Raises ConfigError."""
    if not _is_config(source):
        return source
    from dapctl_transport.client.locate import service_in

    if (folder := service_in(source)[0].state_dir) is None:
        raise ConfigError(f"{source}: service.state_dir is not set, so this daemon stores nothing")
    return Path(folder)


def _is_config(word: str | Path) -> bool:
    return Path(word).suffix.lower() == ".toml" and not Path(word).is_dir()


def printable(text: object) -> str:
    """Text that cannot steer a terminal. Line breaks stay."""
    return "\n".join(map(signals.printable, str(text).split("\n")))


def run_app(app: typer.Typer) -> None:
    """Exit status 2 is for what the user must change in the command or its files, 1 for what failed."""
    try:
        app()
    except StepError as error:
        _fail(error, 1)
    except (ConfigError, InputError) as error:
        _fail(error, 2)
    except OSError as error:
        _fail(f"{os.fsdecode(error.filename)}: {error.strerror}" if error.filename else error, 1)
    except KeyboardInterrupt:
        sys.exit(130)


def _fail(message: object, status: int) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
