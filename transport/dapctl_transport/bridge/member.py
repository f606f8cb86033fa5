"""One loop of a bridge that has several: its file, and the thread that runs it."""

import threading
from contextlib import closing
from pathlib import Path

from dapctl.errors import ConfigError
from dapctl_transport.bridge.advisor import Access, Advisor, NotServed
from dapctl_transport.bridge.loop import Bridge
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.site import Wired
from dapctl_transport.bridge.stop import Stop
from dapctl_transport.site import read_loop


class Member:
    """It stands for the file as it was read. An edit makes another member, once this one is not running."""

    def __init__(self, path: Path, *, vouched: bool) -> None:
        """Unless it is `vouched` for, the device is left alone until the daemon serves the loop."""
        self._stamp = _stamp(path)
        self.file = read_loop(path)
        self._vouched = vouched
        self.stop = Stop()
        self.loop: Wired | None = None
        """Of the latest run."""
        self.error: Exception | None = None
        """What the latest run has ended with, or what keeps the loop from running."""
        self._thread: threading.Thread | None = None
        self._bridge: Bridge | None = None
        self._runs = 0
        self._finished = False

    @property
    def running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    @property
    def at_work(self) -> bool:
        """It has its device, or is trying for the first time."""
        return self.running and (self._runs == 1 or (self._bridge is not None and self._bridge.has_contact))

    @property
    def wants_to_run(self) -> bool:
        return not (self.running or self._finished)

    @property
    def edited(self) -> bool:
        return _stamp(self.file.path) != self._stamp

    def start(self, loop: Wired, access: Access) -> None:
        if loop.setup is None:
            if loop.error and str(self.error) != loop.error:
                self._report(ConfigError(loop.error))
            return
        self.loop, self._bridge = loop, None
        self._runs += 1
        self._thread = threading.Thread(target=self._run, args=[access], name=f"dapctl-{self.file.label}")
        self._thread.start()

    def _run(self, access: Access) -> None:
        assert self.loop is not None
        assert self.loop.setup is not None
        setup = self.loop.setup
        try:
            with closing(Notices(self.file.label)) as notices:
                advisor = Advisor(setup, notices, access, self.stop)
                if not self._vouched and not advisor.is_served():
                    advisor.close()
                    raise NotServed("the daemon does not serve it; it starts after `dapctl reload`")
                self._vouched = True
                self._bridge = Bridge(setup, advisor, notices, self.stop)
                self._bridge.run()
            self._finished = True
            if self._bridge.has_contact:
                self.error = None
        except SystemExit:  # A user's adapter ends its own loop, and no other.
            self._finished = True
        except Exception as error:
            if self._vouched or str(error) != str(self.error):
                self._report(error)
            self._vouched &= not isinstance(error, NotServed)
            self._finished = self._vouched and isinstance(error, ConfigError)

    def _report(self, error: Exception) -> None:
        self.error = error
        with closing(Notices(self.file.label)) as notices:
            notices.failure(error)


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size
