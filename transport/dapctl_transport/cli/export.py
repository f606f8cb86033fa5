"""`dapctl export`."""

from pathlib import Path
from typing import Annotated

import typer

from dapctl.errors import ConfigError
from dapctl_transport.cli.options import printable, state_folder


def export(
    source: Annotated[Path, typer.Argument(metavar="DIR", help="A state folder, its TOML file, or a checkpoint.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")] = Path(
        "policy.c"
    ),
    single: Annotated[bool, typer.Option("--float", help="Compute in float, not in double.")] = False,
    prefix: Annotated[str, typer.Option(metavar="NAME", help="What every name in the file starts with.")] = "policy",
) -> None:
    """Write the frozen policy as one C99 file, with its estimator and its limits."""
    from dapctl.export import Frozen, c_source
    from dapctl_transport.storage.newest import newest_engine

    frozen = Frozen.of(newest_engine(state_folder(source)))
    path = output / f"{prefix}.c" if output.is_dir() else output
    if path.exists() and (path.samefile(source) or path.suffix in (".ckpt", ".jnl")):
        raise ConfigError(f"{path} holds what was learned; name another file with --output")
    path.write_text(c_source(frozen, single=single, prefix=prefix), encoding="utf-8")
    print(
        printable(f"Wrote policy {frozen.number}, after {frozen.steps:,} steps, to {path}. Its top says how to use it.")
    )
    for note in frozen.notes:
        print(printable(f"note: {note}"))
