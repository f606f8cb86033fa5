"""Where the samples go: a screen that is redrawn, or a line each."""

import json
import time
from collections.abc import Iterable

from rich.console import Console
from rich.live import Live

from dapctl_transport.watch.feed import Sample
from dapctl_transport.watch.lines import plain_line, site_line
from dapctl_transport.watch.screen import Screen
from dapctl_transport.watch.site import SiteScreen, Statuses
from dapctl_transport.watch.trends import Trends
from dapctl_transport.watch.verdict import ranked

_STAMP = "%Y-%m-%dT%H:%M:%S"


def show(samples: Iterable[Sample], endpoint: str, *, as_json: bool) -> Sample:
    """Returns the last sample."""
    console = Console()
    if _is_screen(console) and not as_json:
        return _draw(samples, Screen(endpoint, Trends()), console)
    for sample in samples:
        if as_json:
            error = {"error": {"message": sample.error}}
            print(json.dumps({"time": time.time(), **(sample.status or error)}), flush=True)
        else:
            print(time.strftime(_STAMP), plain_line(sample), flush=True)
    return sample


def show_site(looks: Iterable[Statuses], *, as_json: bool) -> None:
    console = Console()
    if _is_screen(console) and not as_json:
        _draw_site(looks, console)
        return
    for statuses in looks:
        if as_json:
            ordered = ((name, statuses[name]) for name, _ in ranked(statuses))
            loops = {name: {"error": each} if isinstance(each, str) else each for name, each in ordered}
            print(json.dumps({"time": time.time(), "loops": loops}), flush=True)
        else:
            print(time.strftime(_STAMP), site_line(statuses), flush=True)


def _is_screen(console: Console) -> bool:
    return console.is_terminal and not console.is_dumb_terminal


def _draw_site(looks: Iterable[Statuses], console: Console) -> None:
    screen = None
    try:
        with Live("Asking the loops. Ctrl-C leaves.", console=console, screen=True, auto_refresh=False) as live:
            for statuses in looks:
                live.update(screen := SiteScreen(statuses), refresh=True)
    finally:
        if screen:
            console.print(screen)


def _draw(samples: Iterable[Sample], screen: Screen, console: Console) -> Sample:
    try:
        with Live(screen, console=console, screen=True, auto_refresh=False) as live:
            for sample in samples:
                screen.trends.add(sample)
                live.refresh()
    finally:
        if screen.trends.heard:
            console.print(screen)  # The last view stays in the terminal.
    return sample
