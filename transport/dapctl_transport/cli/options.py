"""What the commands share: options, and the way from an error to a message and an exit status."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from dapctl.config import signals
from dapctl.config.service import DEFAULT_ENDPOINT
from dapctl.errors import ConfigError, InputError, StepError
from dapctl_transport.cli.loops import Loops
from dapctl_transport.client.locate import local_endpoint, service_in
from dapctl_transport.client.operator import Daemon
from dapctl_transport.site import is_site

__all__ = [
    "DEFAULT_ENDPOINT",
    "ConfigFile",
    "Connect",
    "Daemon",
    "Json",
    "Key",
    "Loops",
    "ServerKey",
    "Sources",
    "finds_daemon",
    "finds_file",
    "finds_files",
    "finds_loops",
    "printable",
    "run_app",
    "state_folder",
]

DEADLINE = 3.0

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The loop's TOML file.", show_default=False)]
Sources = Annotated[
    list[Path],
    typer.Argument(metavar="CONFIG...", help="The loops' TOML files, or folders of them.", show_default=False),
]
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
_ITS_FILE = "The loop's TOML file, or a folder of them."
_ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", envvar="DAPCTL_CONFIG", help=_ITS_FILE)
]
_ConfigArgument = Annotated[list[Path] | None, typer.Argument(metavar="CONFIG", help=_ITS_FILE, show_default=False)]
_Loop = Annotated[list[str] | None, typer.Option("--loop", metavar="NAME", help="Choose one of a daemon's loops.")]
_All = Annotated[bool, typer.Option("--all", help="Every loop of the folder, or at the endpoint.")]


def finds_loops(command: Callable[..., None]) -> Callable[..., None]:
    """For a command with a parameter `loops: Loops`: puts the options that lead to them in its place.

    Files and folders may also stand as arguments, before or after the command's own.
    """
    return _finding(command, "loops", lambda loops: loops)


def finds_daemon(command: Callable[..., None]) -> Callable[..., None]:
    """As `finds_loops`, but with no --all, for a command with a parameter `daemon: Daemon`."""
    return _finding(command, "daemon", Loops.one)


def _finding(command: Callable[..., None], target: str, choose: Callable[[Loops], object]) -> Callable[..., None]:
    own = [each for each in inspect.signature(command).parameters.values() if each.name != target]
    argument = next(filter(_argument_info, own), None)
    many = argument is not None and "list[" in str(argument.annotation)  # No other argument can follow a list.
    left_out = ["named"] * many + ["all_loops"] * (target == "daemon")
    added = [each for each in inspect.signature(_find).parameters.values() if each.name not in left_out]

    def run(**arguments: Any) -> None:
        options = {each.name: arguments.pop(each.name) for each in added}
        value: Any = argument and arguments[argument.name]
        if argument and many:
            options["named"] = [Path(word) for word in value or () if _is_source(word)]
            arguments[argument.name] = [word for word in value or () if not _is_source(word)]
        elif argument and value and _is_source(value):
            named = options["named"] or []
            last = named.pop() if named and not _is_source(type(value)(named[-1])) else None
            arguments[argument.name], options["named"] = last and type(value)(last), [Path(value), *named]
        command(**{target: choose(_find(**options))}, **arguments)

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


def finds_files(command: Callable[..., None]) -> Callable[..., None]:
    """For a command with a parameter `sources: Sources`: --config or DAPCTL_CONFIG can stand for it."""
    own = dict(inspect.signature(command).parameters)
    optional = Annotated[list[Path] | None, _argument_info(own["sources"])]
    own["sources"] = own["sources"].replace(annotation=optional, default=None)
    added = inspect.signature(_find).parameters

    def run(context: typer.Context, its_file: Path | None, sources: list[Path] | None, **arguments: Any) -> None:
        if sources and _source(context, "its_file") == "COMMANDLINE":
            context.fail("Give CONFIG or --config, not both.")
        if not (sources or its_file):
            context.fail("Missing argument 'CONFIG'. Name it, or give --config, or set DAPCTL_CONFIG.")
        command(sources=sources or [its_file], **arguments)

    return _signed(run, command, [*own.values(), added["context"], added["config"].replace(name="its_file")])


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
    loop_names: _Loop = None,
    all_loops: _All = False,
    connect: Connect = DEFAULT_ENDPOINT,
    key: Key = None,
    server_key: ServerKey = None,
) -> Loops:
    """The command line comes before the environment; within each, an endpoint comes before a file."""
    source = functools.partial(_source, context)
    if named and source("config") == "COMMANDLINE" and named != [config]:
        context.fail("Give CONFIG or --config, not both.")
    if loop_names and all_loops:
        context.fail("Give --loop or --all, not both.")
    if named and len(named) > 1 and (stray := next((path for path in named if not path.exists()), None)):
        context.fail(f"Got an unexpected argument, which is no file or folder: {printable(stray)}")
    chosen = functools.partial(Loops, names=loop_names or [], everything=all_loops)
    daemon = functools.partial(Daemon, deadline=DEADLINE)
    paths, typed = named or ([config] if config else []), named or source("config") == "COMMANDLINE"
    if not paths or (source("connect") != "DEFAULT" and not typed):
        return chosen(daemon(connect, key, server_key, None))
    if typed and source("connect") == source("key") == "ENVIRONMENT":  # These keys are another daemon's.
        key = server_key = None
    endpoint = connect if source("connect") == "COMMANDLINE" else None
    if is_site(paths):
        return chosen(daemon(connect, key, server_key, None), paths, endpoint)
    service, claim = service_in(paths[0])
    if key is None and server_key is None and service.key is not None:
        key = Path(service.key)  # The daemon always admits its own key.
    return chosen(daemon(endpoint or local_endpoint(service), key, server_key, paths[0], claim))


def state_folder(source: Path) -> Path:
    """A daemon's TOML file stands for its state folder, and any other path for itself. Raises ConfigError."""
    if not _is_config(source):
        return source
    if (folder := service_in(source)[0].state_dir) is None:
        raise ConfigError(f"{source}: service.state_dir is not set, so this daemon stores nothing")
    return Path(folder)


def _is_config(word: str | Path) -> bool:
    return Path(word).suffix.lower() == ".toml" and not Path(word).is_dir()


def _is_source(word: str | Path) -> bool:
    """A mode or a number stays one, even beside a folder of that name. A path may be a state folder."""
    if not Path(word).is_dir():
        return _is_config(word)
    if isinstance(word, Path):
        return any(word.glob("*.toml")) and not any(word.glob("*.ckpt"))
    with suppress(ValueError):
        float(word)
        return False
    return word not in ("auto", "manual", "")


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
