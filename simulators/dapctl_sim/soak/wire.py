"""The ordinary client, on a line that can be tampered with."""

from collections.abc import Callable

from dapctl_transport import Client

Send = Callable[[bytes, float], bytes | None]
"""(request, seconds to wait) → the reply, or None if none came."""
Tamper = Callable[[Send, bytes, float], bytes | None]
"""Stands in for one call of Send, and is given the real one."""


class TamperedClient(Client):
    tamper: Tamper | None = None
    """What happens to the next request."""

    def abandon(self) -> None:
        """End as a crashed plant does, without a word to the daemon."""
        self.tamper = lambda send, body, seconds: None
        self.close()

    def _round_trip(self, body: bytes, seconds: float) -> bytes | None:
        if self.tamper is None:
            return super()._round_trip(body, seconds)
        tamper, self.tamper = self.tamper, None
        return tamper(super()._round_trip, body, seconds)
