"""`dapctl watch`."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated

import typer

from dapctl.arrays import Tree
from dapctl_transport.cli.loops import Loops, require_an_answer
from dapctl_transport.cli.options import Json, finds_loops
from dapctl_transport.client import NoReply

_DEADLINE = 2.0
_INTERVAL, _SHORTEST_INTERVAL = 0.5, 0.05
"""The daemon answers a look between two steps, so their rate is bounded."""
_SECONDS_A_LOOP = 0.005


@finds_loops
def watch(
    loops: Loops,
    interval: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="The time between two looks. [default: 0.5; longer for over 100 loops]"),
    ] = None,
    count: Annotated[int | None, typer.Option(min=1, max=2**31, metavar="N", help="Stop after N looks.")] = None,
    as_json: Json = False,
) -> None:
    """Show a loop live, or all of a site's, worst first. Into a pipe, or with --json, print a line for each look."""
    from dapctl_transport.watch.feed import samples
    from dapctl_transport.watch.show import show

    if interval is not None and not _SHORTEST_INTERVAL <= interval <= 86400:
        raise typer.BadParameter(f"expected {_SHORTEST_INTERVAL} to 86400 seconds", param_hint="--interval")
    with suppress(KeyboardInterrupt):
        if (daemon := loops.single()) is None:
            _watch_site(loops, interval, count, as_json)
            return
        with daemon.client(_DEADLINE) as client:
            last = show(samples(client, interval or _INTERVAL, count), daemon.endpoint, as_json=as_json)
        if last.error:
            raise NoReply(last.error)


def _watch_site(loops: Loops, interval: float | None, count: int | None, as_json: bool) -> None:
    from dapctl_transport.watch.feed import beats
    from dapctl_transport.watch.show import show_site

    def looks() -> Iterator[dict[str, Tree | str]]:
        seen = loops.look()
        for beat, _ in enumerate(beats(interval or max(_INTERVAL, _SECONDS_A_LOOP * len(seen)), count)):
            seen = loops.look() if beat else seen
            yield {each.name: each.status or str(each.error) for each in seen}
        require_an_answer(seen)

    with loops.fleet:
        show_site(looks(), as_json=as_json)
