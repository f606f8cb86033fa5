"""The loops that a command was told to act on, and doing one thing to each of them."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import typer

from dapctl.arrays import Tree
from dapctl.config.signals import printable
from dapctl.errors import ConfigError, InputError, quoted, suggestion
from dapctl_transport.client import NoReply
from dapctl_transport.client.claim import Claim
from dapctl_transport.client.fleet import Fleet, Seen
from dapctl_transport.client.operator import Daemon

_AT_ONCE = 16
_GLANCE_SECONDS = 1.0


@dataclass
class Loops:
    """`daemon` is where the options and a single file lead. With `sources`, only its keys and its deadline count."""

    daemon: Daemon
    sources: list[Path] = field(default_factory=list)
    """Folders, or several files."""
    endpoint: str | None = None
    """If one was given beside the sources."""
    names: list[str] = field(default_factory=list)
    everything: bool = False

    @cached_property
    def fleet(self) -> Fleet:
        daemon = self.daemon
        endpoint = self.endpoint if self.sources else daemon.endpoint
        return Fleet(
            self.sources, endpoint=endpoint, key=daemon.key, server_key=daemon.server_key, deadline=daemon.deadline
        )

    def look(self, fields: list[str] | None = None) -> list[Seen]:
        """Raises ConfigError for a name that none of them has."""
        seen = self.fleet.look(fields)
        if not self.names or not (self.sources or any(each.daemon for each in seen)):
            return seen
        known = {each.name: each for each in seen}
        for name in self.names:
            if name not in known:
                raise ConfigError(f"no loop is called {quoted(name)}; {suggestion(name, known)}")
        return [known[name] for name in dict.fromkeys(self.names)]

    def single(self) -> Daemon | None:
        """The one that is meant by a file, by one --loop, or by an endpoint that has no other."""
        if self.everything or len(self.names) > 1 or (self.sources and not self.names):
            return None
        if not (self.names or self.daemon.claim):
            with suppress(NoReply, InputError), self.daemon.client(_GLANCE_SECONDS) as client:
                listed = client.loops(_GLANCE_SECONDS)
                if len(listed["loops"]) + len(listed["failed"]) > 1:
                    return None
        return self.one()

    def one(self) -> Daemon:
        """For a command that takes no more. Raises ConfigError, or NoReply if that loop is not being served."""
        if not (self.sources or self.names):
            return self.daemon
        if not self.sources and len(self.names) == 1:
            return replace(self.daemon, config=None, claim=Claim(self.names[0], steers_only=True))
        if len(seen := self.look([])) > 1:
            raise ConfigError(f"this command is for one loop; choose one of the {len(seen):,} with --loop NAME")
        if seen[0].daemon is None:
            raise NoReply(f"{seen[0].name}: {seen[0].error}")
        return seen[0].daemon

    def each(self, act: Callable[[Daemon, "Output"], None], *, changing: bool, as_json: bool = False) -> None:
        """Of several, every one is tried, and the exit status is that of the worst failure."""
        if daemon := self.single():
            output = Output()
            try:
                act(daemon, output)
            finally:
                output.show(as_json)
            return
        seen = self.look([])
        if changing and len(seen) > 1 and not (self.everything or self.names):
            raise ConfigError(f"there are {len(seen):,} loops; choose with --loop NAME, or give --all")
        require_an_answer(seen)
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            outputs = dict(
                zip((each.name for each in seen), threads.map(lambda each: _tried(act, each), seen), strict=True)
            )
        if as_json:
            print(json.dumps({name: output.tree() for name, output in outputs.items()}))
        for name, output in outputs.items():
            replace(output, data=None).show(as_json, f"{printable(name)}: ")
        if status := max(output.status for output in outputs.values()):
            raise typer.Exit(status)


@dataclass
class Output:
    """What a command has to say of one loop: `lines` for people, or `data` for --json."""

    lines: list[str] = field(default_factory=list)
    data: Tree | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    status: int = 0

    def tree(self) -> Tree:
        return (self.data or {}) | ({"error": self.error} if self.error else {})

    def show(self, as_json: bool, prefix: str = "") -> None:
        for line in ([] if self.data is None else [json.dumps(self.data)]) if as_json else self.lines:
            print(prefix + line, flush=True)
        for warning in self.warnings:
            typer.echo(f"warning: {prefix}{printable(warning)}", err=True)
        if self.error:
            typer.echo(f"error: {prefix}" + "\n  ".join(map(printable, self.error.split("\n"))), err=True)


def _tried(act: Callable[[Daemon, Output], None], seen: Seen) -> Output:
    output = Output()
    try:
        if seen.daemon is None:
            raise NoReply(seen.error)
        act(seen.daemon, output)
    except (ConfigError, InputError, OSError) as error:
        output.error, output.status = str(error), 1 if isinstance(error, OSError) else 2
    return output


def require_an_answer(seen: list[Seen]) -> None:
    """Raises NoReply if no daemon has any of them, with each reason once."""
    if not any(each.daemon for each in seen):
        raise NoReply(
            "\n".join(list(dict.fromkeys(str(each.error) for each in seen))[:10]) or "this key may see no loop"
        )
