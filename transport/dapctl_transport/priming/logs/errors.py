"""What the reader says about a log: errors that stop it, and notes on what it left out."""

from collections.abc import Sequence

from dapctl.errors import InputError


class LogError(InputError):
    """A log cannot be used. The message names the cause, its line, and the way out."""

    def __init__(self, message: str) -> None:
        super().__init__("bad_log", message)


def places(lines: Sequence[int]) -> str:
    """The start of a note about these lines."""
    return f"line {lines[0]}" + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")
