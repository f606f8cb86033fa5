"""`dapctl reload`."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import typer

from dapctl.arrays import Tree
from dapctl.config.signals import printable
from dapctl.errors import ConfigError
from dapctl_transport.cli.loops import Loops, Output, require_an_answer
from dapctl_transport.cli.options import Daemon, Json, finds_loops
from dapctl_transport.cli.steer import STORAGE, require_stored, settled, steered
from dapctl_transport.client import Client
from dapctl_transport.client.fleet import Seen

_SHOWN = "changes", "needs_restart", "bridge_needs_restart"
_MARKS = "name", "config_file"
_ALL_SECONDS = 600.0
"""The reply waits until each added loop has been restored."""
_WORDS = {
    "added": "added",
    "removed": "removed; its state folder stays",
    "changed": "reloaded",
    "pending": "will be reloaded when its present tick is over",
}


@finds_loops
def reload(loops: Loops, as_json: Json = False) -> None:
    """Have the daemon take over its edited files, between two ticks. What was learned stays.

    With a folder or --all, it also starts the loops of new files, and ends those whose file is gone.
    """
    if loops.names or loops.single():
        loops.each(_reload_one, changing=True, as_json=as_json)
        return
    seen = loops.look([])
    require_an_answer(seen)
    outcomes = _reload_daemons(seen)
    known = {Path(outcome["config_file"]).name for outcome in outcomes}
    for each in seen:
        if each.file and each.file.path.name not in known:
            why = each.error if each.daemon or each.file.error else "no running daemon was started with its folder"
            outcomes.append({"name": each.name, "config_file": str(each.file.path), "outcome": "failed", "error": why})
    if as_json:
        print(json.dumps({"loops": outcomes}))
    for outcome in outcomes:
        output = Output(error=outcome.get("error"))
        if outcome["outcome"] in _WORDS:
            output.lines.append(_WORDS[outcome["outcome"]])
        if "changes" in outcome:
            _tell_changes(outcome, output)
        if outcome["outcome"] == "refused":
            output.error = f"{output.error}\nThe loop goes on as it was."
        output.show(as_json, printable(outcome["name"] or Path(outcome["config_file"]).stem) + ": ")
    counts = Counter(outcome["outcome"] for outcome in outcomes)
    if not as_json:
        print(", ".join(f"{count:,} {outcome}" for outcome, count in sorted(counts.items())) + ".")
    if counts["failed"] or counts["refused"]:
        raise typer.Exit(2)
    if changed := {outcome["config_file"] for outcome in outcomes if outcome["outcome"] == "changed"}:

        def look() -> list[Tree]:
            statuses = (each.status for each in loops.look(STORAGE))
            return [status for status in statuses if status and status["config_file"] in changed]

        for status in settled(look, loops.daemon.deadline):
            require_stored(status)


def _reload_daemons(seen: list[Seen]) -> list[Tree]:
    """Each once. An endpoint with keys is asked first, since one without may not speak for it."""
    outcomes: list[Tree] = []
    done: set[str] = set()  # Names too, since a file may have been renamed.
    for each in sorted(seen, key=lambda each: not (each.daemon and each.daemon.key)):
        if each.daemon and each.status and done.isdisjoint(map(each.status.get, _MARKS)):
            daemon = replace(each.daemon, claim=None)
            outcomes += daemon.ask(lambda client: client.of_all(_ALL_SECONDS, op="reload", all=True))["loops"]
            done = {outcome[mark] for outcome in outcomes for mark in _MARKS if outcome[mark]}
    if not done:
        raise OSError("the daemon is still restoring its loops; try again when it is ready")
    return outcomes


def _reload_one(daemon: Daemon, output: Output) -> None:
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
        file = printable(found["config_file"])
        output.data = {name: outcome[name] for name in _SHOWN}
        output.lines.append(f"Reloaded {file}." if outcome["changes"] else f"{file} has nothing new to take over.")
        _tell_changes(outcome, output)
        output.warnings += found["notices"]


def _tell_changes(outcome: Tree, output: Output) -> None:
    output.lines += [f"  {printable(line)}" for line in outcome["changes"]]
    for process, keys in ("daemon", outcome["needs_restart"]), ("bridge", outcome["bridge_needs_restart"]):
        if keys:
            output.warnings.append(f"only a restart of the {process} takes over {', '.join(keys)}")
