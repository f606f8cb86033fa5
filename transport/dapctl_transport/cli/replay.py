"""`dapctl replay`."""

import json
import math
from pathlib import Path
from typing import Annotated

import typer

from dapctl.errors import ConfigError
from dapctl_transport.cli.options import Json, printable, state_folder


def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A state_dir, or its TOML file.", show_default=False)],
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the steps as CSV.")] = None,
    as_json: Json = False,
) -> None:
    """Re-run a journal, and check that it gives the same actions. Fails at the first that differs."""
    from dapctl_transport.replay import export_csv, replay_journal
    from dapctl_transport.storage import read_journal

    folder = state_folder(folder)
    if not folder.is_dir():
        raise ConfigError(f"{folder} is not a folder; expected a daemon's state_dir")
    if csv:
        journal = read_journal(folder)
        export_csv(journal, csv)
        if not as_json:
            print(printable(f"Wrote {len(journal.steps):,} steps to {csv}."))
    verdict = replay_journal(folder)
    first = verdict.difference
    if as_json:
        counts = {"reproduced": verdict.steps, "missing": verdict.missing, "earlier_release": verdict.earlier}
        print(json.dumps(counts | {"difference": first and first._asdict()}))
    elif first:
        print(f"Tick {first.t} (step {first.step}) differs: recorded {first.recorded}, replayed {first.computed}.")
        if all(math.isclose(*pair, rel_tol=1e-9) for pair in zip(first.recorded, first.computed, strict=True)):
            print("That is rounding. Another processor, numpy or build of dapctl may have written the journal.")
    else:
        if verdict.earlier:
            print(
                f"{verdict.earlier:,} steps were served by an earlier release, whose actions this one cannot "
                "reproduce. They can still be drawn and exported."
            )
        if verdict.steps or not verdict.earlier:
            print(f"All {verdict.steps:,} {'later ' * bool(verdict.earlier)}steps were reproduced exactly.")
        if verdict.missing:
            print(f"Another {verdict.missing:,} were served between them, but are not in the journal.")
    if first:
        raise typer.Exit(1)
