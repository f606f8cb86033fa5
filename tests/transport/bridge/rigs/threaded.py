"""A whole bridge in a thread of the test's process."""

import threading

from dapctl.config import load_config
from dapctl_transport.bridge.advisor import Access, Advisor
from dapctl_transport.bridge.crew import Crew
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.bridge.loop import Bridge
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.stop import Stop


class _Listened(Advisor):
    def step(self, sample, applied):
        self.reported.append(applied)
        self.samples.append(sample)
        return super().step(sample, applied)


class ThreadedBridge:
    """`samples` has what each tick knew, `reported` its u_applied, and `error` what the bridge ended with."""

    def __init__(self, config, folder, endpoint):
        setup = load_bridge(load_config(config), folder)
        self.device, self.notices, self._stop = setup.device, Notices(), Stop()
        advisor = _Listened(setup, self.notices, Access(endpoint), self._stop)
        self.samples = advisor.samples = []
        self.reported = advisor.reported = []
        self.error = None
        self._thread = threading.Thread(target=self._run, args=[Bridge(setup, advisor, self.notices, self._stop)])
        self._thread.start()

    def fault(self, name):
        return self.notices.faults.get(name, "")

    def wait(self):
        self._thread.join(120)
        assert not self._thread.is_alive()
        return self.error

    def stop(self):
        self._stop.requests += 1
        return self.wait()

    def close(self):
        while self._thread.is_alive():
            self._stop.requests += 1
            self._thread.join(0.2)
        self.notices.close()

    def _run(self, bridge):
        try:
            bridge.run()
        except Exception as error:
            self.error = error
            print(f"the bridge ended with {error!r}")


class ThreadedCrew:
    """The bridge of a folder. `error` is what it ended with."""

    def __init__(self, folder, endpoint):
        self._stop, self.error = Stop(), None
        self._crew = Crew([folder], Access(endpoint), self._stop)
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def member(self, name):
        return next((member for path, member in self._crew.members.items() if path.stem == name), None)

    def wait(self):
        self._thread.join(120)
        assert not self._thread.is_alive()
        return self.error

    def request_stop(self):
        self._stop.request()

    def stop(self):
        self._stop.request()
        return self.wait()

    def close(self):
        while self._thread.is_alive():
            self._stop.request()
            self._thread.join(0.2)

    def _run(self):
        try:
            self._crew.run()
        except Exception as error:
            self.error = error
