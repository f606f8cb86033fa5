"""Where the samples go: a screen that is redrawn, or a line each."""

import json
import time
from collections.abc import Iterable

from rich.console import Console
from rich.live import Live

from dapctl_transport.watch.feed import Sample
from dapctl_transport.watch.lines import plain_line
from dapctl_transport.watch.screen import Screen
from dapctl_transport.watch.trends import Trends


def show(samples: Iterable[Sample], endpoint: str, *, as_json: bool) -> Sample:
    """Returns the last sample."""
    console = Console()
    if console.is_terminal and not console.is_dumb_terminal and not as_json:
        return _draw(samples, Screen(endpoint, Trends()), console)
    for sample in samples:
        if as_json:
            error = {"error": {"message": sample.error}}
            print(json.dumps({"time": time.time(), **(sample.status or error)}), flush=True)
        else:
            print(time.strftime("%Y-%m-%dT%H:%M:%S"), plain_line(sample), flush=True)
    return sample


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
