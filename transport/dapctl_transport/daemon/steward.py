"""Opens, reloads and closes loops. It has a thread of its own, so that no file, disk or long replay delays a step."""

import gc
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from dapctl import codec
from dapctl.arrays import Tree
from dapctl.config.service import ServiceConfig
from dapctl.errors import ConfigError, InputError
from dapctl_transport import protocol
from dapctl_transport.daemon.agenda import Agenda, StoppedError, fulfil
from dapctl_transport.daemon.directory import Directory
from dapctl_transport.daemon.edits import ConfigFile, Draft
from dapctl_transport.daemon.endpoint import Endpoint
from dapctl_transport.daemon.lane import STOPPING, Lane
from dapctl_transport.daemon.listener import Envelope, Listener, Network
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.pool import Pool, usual_size
from dapctl_transport.daemon.premises import Premises
from dapctl_transport.daemon.scheduling import reserve_files
from dapctl_transport.daemon.server import Server
from dapctl_transport.keys import key_pair
from dapctl_transport.site import LoopFile, Roster, endpoint_of, loop_paths, path_text, read_loop, without_clashes
from dapctl_transport.storage.folder import Recovered, StateFolder

T = TypeVar("T")

_WARM_SECONDS = 20.0
_TICK_SECONDS = 5.0
"""How long a reload of all waits for a lockstep tick to end. That loop is reloaded afterwards all the same."""
_MOST_RELOADS = 4
"""That wait for one loop, or for all."""
_STOP_SECONDS = 10.0
_REMOVED = InputError(protocol.WRONG_LOOP, "this loop has been taken out of the daemon")
_NOT_STARTED = InputError(protocol.UNAVAILABLE, "this loop could not be started; the daemon's log says why")
_NOT_ALL = "to reload all loops, a key must be the daemon's own, or one that may steer them all"


@dataclass(frozen=True)
class Parts:
    agenda: Agenda
    server: Server
    directory: Directory
    pool: Pool
    log: Log


class Steward:
    """`start`, `desk`, `reload_all` and `close` are for the serving thread. `workers` is the pool's size, if given."""

    def __init__(self, sources: Sequence[Path], parts: Parts, *, single: bool, workers: int | None) -> None:
        self._sources, self._single, self._workers = [source.absolute() for source in sources], single, workers
        self._agenda, self._server, self._directory = parts.agenda, parts.server, parts.directory
        self._pool, self._log = parts.pool, parts.log
        self._premises = Premises(parts.directory, parts.pool)
        self._network: Network | None = None
        self._unserved: dict[str, Endpoint] = {}
        """Bound, but not yet in the directory."""
        self._reloads: Counter[Lane | None] = Counter()
        self._faults: list[Exception] = []
        self.fault: Exception | None = None
        """Why the daemon could not start."""
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="dapctl-steward", daemon=True)
        self._thread.start()

    def start(self, files: list[LoopFile], ready: Callable[[], None]) -> None:
        self._network = Network(lambda key: self._agenda.post(partial(self._key_refused, key)))
        self._jobs.put(partial(self._start, files, ready))

    def desk(self, endpoint: Endpoint, envelope: Envelope, request: Tree, key: str | None, lane: Lane | None) -> None:
        """Take a `loops` or a `reload`."""
        try:
            if request["op"] == "loops":
                self._directory.list_loops(endpoint, envelope, request, key)
                return
            if protocol.flag(request, "all", default=False) and not self._directory.oversees(endpoint, key):
                raise InputError(protocol.FORBIDDEN, _NOT_ALL)
            if self._reloads[lane] >= _MOST_RELOADS:
                raise InputError("overloaded", "too many reloads are waiting; ask for one at a time")
        except InputError as error:
            endpoint.refuse(envelope, error)
            return
        self._reloads[lane] += 1
        who, reply = protocol.who(request), partial(endpoint.send, envelope)
        self._jobs.put(partial(self._reload_one, lane, who, reply) if lane else partial(self._reload_all, who, reply))

    def reload_all(self) -> None:
        if self._reloads[None] < _MOST_RELOADS:
            self._reloads[None] += 1
            self._jobs.put(partial(self._reload_all, {}, lambda _: None))

    def close(self) -> None:
        """Once the server has stopped."""
        for lane in self._directory.lanes.values():
            try:
                lane.close(STOPPING if lane.service else None)
            except Exception:
                lane.log.internal_error()
        self._pool.close()
        self._jobs.put(None)
        self._thread.join(_STOP_SECONDS)
        self._premises.close()
        for endpoint in (self._directory.endpoints | self._unserved).values():
            endpoint.close()
        if self._network and not self._thread.is_alive():
            self._network.close()

    # In the steward's thread

    def _work(self) -> None:
        with suppress(StoppedError):
            while job := self._jobs.get():
                try:
                    job()
                except StoppedError:
                    raise
                except Exception:
                    self._log.internal_error()

    def _do(self, function: Callable[[], T]) -> T:
        return self._agenda.result(self._agenda.call(function))

    def _start(self, files: list[LoopFile], ready: Callable[[], None]) -> None:
        try:
            reserve_files(len(files), len({endpoint_of(file.service) for file in files if file.service}))
            self._add(files)
            if not self._directory.lanes:
                raise self._why_none(files)
        except StoppedError:
            raise
        except Exception as error:
            self.fault = error
            self._server.stop()
            return
        self._tidy()
        self._do(partial(self._announce, ready))

    def _why_none(self, files: list[LoopFile]) -> Exception:
        if self._single:
            return self._faults[0]
        errors = [str(self._directory.failed[file.path].error) for file in files]
        kind = OSError if any(isinstance(fault, OSError) for fault in self._faults) else ConfigError
        return kind("no loop can be served:\n" + "\n".join(errors[:10] + ["and more"] * (len(errors) > 10)))

    def _add(self, files: list[LoopFile]) -> None:
        """All get their lanes at once, so that requests wait for them. Then the quickest are restored first.

        One with no policy waits for a worker, as its first is due within a few ticks. One that has a policy does not.
        """
        self._faults, lanes, failed = [], [], [file for file in files if file.error]
        unusable: dict[str, Exception] = {}
        for file in files:
            self._agenda.give_way()
            try:
                lanes += [self._lane(file, unusable)] if file.config else []
            except Exception as error:  # Whatever is wrong with one loop, the others are served.
                failed.append(self._failure(file, error))
        self._do(partial(self._enrol, lanes, failed))
        cold: list[tuple[Lane, Recovered]] = []
        for lane in sorted(lanes, key=self._premises.replay_bytes):
            with self._attempt(lane):
                found = self._premises.recover(lane, self._agenda.give_way)
                if found.engine.policy:
                    self._begin(lane, found)
                else:
                    cold.append((lane, found))
            while cold and self._pool.warm:
                self._begin(*cold.pop())
        warm_by = time.monotonic() + _WARM_SECONDS
        while cold and not self._pool.warm and time.monotonic() < warm_by:
            self._agenda.give_way()
            time.sleep(0.01)
        for lane, found in cold:
            self._begin(lane, found)

    def _lane(self, read: LoopFile, unusable: dict[str, Exception]) -> Lane:
        """Raises ConfigError or OSError."""
        file = ConfigFile(read)
        log, service = self._log if self._single else self._log.about(read.label), file.config.service
        with ExitStack() as undo:
            folder = undo.enter_context(StateFolder(file.config)) if service.state_dir else None
            try:
                self._premises.open_metrics(service)
            except OSError as error:
                if self._single:
                    raise
                self._log.write("error", "metrics_failed", reason=str(error))
            endpoint = self._endpoint(file.place, service, unusable)
            file.endpoint = endpoint.listener.endpoint
            self._premises.assign(lane := Lane(file, self._agenda, log, endpoint.send), folder)
            undo.pop_all()
        return lane

    def _endpoint(self, place: str, service: ServiceConfig, unusable: dict[str, Exception]) -> Endpoint:
        if endpoint := self._directory.endpoints.get(place) or self._unserved.get(place):
            if endpoint.listener.own_key != (service.key and key_pair(service.key, "service.key")[0].decode()):
                raise ConfigError(f"service.key: only a restart of the daemon changes the key of {service.bind}")
            return endpoint
        if place in unusable:
            raise unusable[place]
        assert self._network is not None
        try:
            listener = Listener(service, self._network)
        except OSError as error:  # It may take seconds to find that out.
            unusable[place] = error
            raise
        if service.exposed:
            self._log.write("warning", "insecure", reason="anyone who reaches the endpoint can move the plant")
        self._unserved[place] = Endpoint(listener, self._agenda, self._log, self._server.stirred, self.desk)
        return self._unserved[place]

    def _begin(self, lane: Lane, found: Recovered) -> None:
        self._agenda.give_way()
        with self._attempt(lane):
            service = self._premises.service(lane, found)
            gc.freeze()  # What exists now lasts; a full collection need not walk through it in the middle of a run.
            self._do(partial(lane.start, service))

    @contextmanager
    def _attempt(self, lane: Lane) -> Iterator[None]:
        """Whatever is wrong with one loop's state, the others are served."""
        try:
            yield
        except StoppedError:
            raise
        except Exception as error:
            self._remove([lane], None if self._single else _NOT_STARTED, [self._failure(lane.file.as_read(), error)])

    def _remove(self, lanes: list[Lane], why: InputError | None, failed: list[LoopFile]) -> None:
        for lane in lanes:  # A checkpoint each, so not all in one turn.
            self._do(partial(self._dismiss, lane, why))
        self._do(partial(self._rearrange, failed))
        self._premises.vacate(lanes)

    def _failure(self, file: LoopFile, error: Exception) -> LoopFile:
        self._faults.append(error)
        text = str(error) if isinstance(error, ConfigError | OSError) else f"{type(error).__name__}: {error}"
        return replace(file, config=None, error=f"{file.path}: {text}".encode(errors="replace").decode())

    def _tidy(self) -> None:
        self._do(self._close_unused)
        self._premises.serve_metrics()

    def _reload_one(self, lane: Lane, who: Tree, reply: Callable[[bytes], None]) -> None:
        def errand() -> None:
            assert lane.service is not None
            try:
                outcome = self._take_over(lane, draft, who)
                reply(codec.pack(lane.service.status() | outcome))
            except InputError as error:
                reply(lane.service.refuse(error, {"op": "reload"}))

        try:
            self._agenda.give_way()
            draft = self._draft(lane, read_loop(lane.file.path))
            self._do(lambda: lane.between_ticks(errand) if lane.service else reply(protocol.refusal(_REMOVED)))
        finally:
            self._agenda.post(partial(self._done, lane))

    def _reload_all(self, who: Tree, reply: Callable[[bytes], None]) -> None:
        try:
            answer = codec.pack({"loops": self._follow_files(who)})
        except (ConfigError, OSError) as error:
            reason = str(error).encode(errors="replace").decode()
            self._log.write("error", "reload_refused", reason=reason)
            answer = protocol.refusal(InputError("bad_config", f"{reason}\nThe daemon goes on as it was."))
        finally:
            self._agenda.post(partial(self._done, None))
        self._do(partial(reply, answer))
        self._tidy()

    def _follow_files(self, who: Tree) -> list[Tree]:
        """What became of each loop. Raises ConfigError or OSError, having changed nothing."""
        files, lanes = {}, self._directory.lanes
        for path in loop_paths(self._sources):
            self._agenda.give_way()
            files[path] = read_loop(path)
        reserve_files(len(files), len({endpoint_of(file.service) for file in files.values() if file.service}))
        fresh = {(f.name, f.service.state_dir): f for f in files.values() if f.path not in lanes and f.service}
        removed = []
        for lane in [lane for path, lane in lanes.items() if path not in files]:
            config = lane.file.config
            if config.name and (moved := fresh.get((config.name, config.service.state_dir))):
                self._do(partial(self._move, lane, moved.path))
            else:
                removed.append(lane)
        if removed:
            self._remove(removed, _REMOVED, [])
        outcomes = [_outcome(lane.file.as_read(), "removed") for lane in removed]
        outcomes += self._reload_each([(lane, files[path]) for path, lane in lanes.items()], who)
        running = [lane.file.as_read() for lane in lanes.values()]
        new = without_clashes([file for path, file in files.items() if path not in lanes], running)
        self._do(self._directory.failed.clear)
        self._add(new)
        for file in new:
            if failure := self._directory.failed.get(file.path):
                outcomes.append(_outcome(failure, "failed", error=failure.error))
            else:
                outcomes.append(_outcome(file, "added"))
        if not self._single:
            self._log.write("info", "reloaded", **Counter(outcome["outcome"] for outcome in outcomes), **who)
        return outcomes

    def _reload_each(self, pairs: list[tuple[Lane, LoopFile]], who: Tree) -> list[Tree]:
        outcomes, give_up = [], time.monotonic() + _TICK_SECONDS
        for lane, file in pairs:
            self._agenda.give_way()
            future: Future[Tree] = Future()
            errand = partial(self._take_over, lane, self._draft(lane, file), who, quietly=not self._single)
            self._agenda.post(partial(lane.between_ticks, partial(fulfil, future, errand)))
            try:
                done = self._agenda.result(
                    future, give_up - time.monotonic() if lane.file.config.service.lockstep else 60
                )
                outcomes.append(_outcome(lane.file.as_read(), "changed" if done["changes"] else "unchanged", **done))
            except InputError:
                outcomes.append(_outcome(lane.file.as_read(), "refused", error=lane.file.error))
            except TimeoutError:
                outcomes.append(_outcome(lane.file.as_read(), "pending"))
        return outcomes

    def _draft(self, lane: Lane, file: LoopFile) -> Draft:
        """A loop may not take a name that keeps it, or another, from being found."""
        if file.config and file.name != lane.file.config.name:
            others = Roster()
            for other in self._directory.lanes.values():
                if other is not lane:
                    others.add(other.file.as_read())
            if why := others.objection(replace(lane.file.as_read(), name=file.name)):
                file = replace(file, config=None, error=f"{path_text(file.path)}: {why}")
        return lane.file.draft(file)

    # In the serving thread

    def _announce(self, ready: Callable[[], None]) -> None:
        lanes, directory = list(self._directory.lanes.values()), self._directory
        fields: Tree = {"endpoint": lanes[0].file.endpoint}
        if self._single and lanes[0].service:
            fields["steps"] = lanes[0].service.engine.steps
        else:
            fields["endpoints"] = [endpoint.listener.endpoint for endpoint in directory.endpoints.values()]
            fields |= {"loops": len(lanes), "failed": len(directory.failed)}
        if exporters := list(self._premises.exporters.values()):
            fields["metrics"] = exporters[0].address
        self._log.write("info", "ready", **fields)
        ready()

    def _enrol(self, lanes: list[Lane], failed: list[LoopFile]) -> None:
        self._directory.lanes |= {lane.file.path: lane for lane in lanes}
        while self._unserved:
            place, endpoint = self._unserved.popitem()
            self._directory.endpoints[place] = endpoint
            self._server.add(endpoint)
        self._rearrange(failed)
        if everyone := list(self._directory.lanes.values()):
            sample = min(everyone, key=lambda lane: lane.file.config.service.lockstep).file.config
            size = min(self._workers or usual_size(len(everyone)), len(everyone))
            self._pool.resize(size, sample, everyone[0] if len(everyone) == 1 else None)

    def _dismiss(self, lane: Lane, why: InputError | None) -> None:
        del self._directory.lanes[lane.file.path]
        lane.close(why)
        self._pool.forget(lane)

    def _rearrange(self, failed: list[LoopFile]) -> None:
        for file in failed:
            self._directory.failed[file.path] = file
            if not self._single:
                self._log.about(file.label).write("error", "loop_failed", reason=file.error)
        self._directory.arrange()

    def _move(self, lane: Lane, path: Path) -> None:
        self._directory.lanes[path] = self._directory.lanes.pop(lane.file.path)
        lane.file.path = path

    def _take_over(self, lane: Lane, draft: Draft, who: Tree, quietly: bool = False) -> Tree:
        assert lane.service is not None
        before = lane.file.config.name, lane.file.guests
        outcome = lane.service.reload(draft, who, quietly=quietly)
        if (lane.file.config.name, lane.file.guests) != before:
            self._directory.arrange()
        return outcome

    def _close_unused(self) -> None:
        for place, endpoint in list(self._directory.endpoints.items()):
            if not endpoint.lanes and self._directory.lanes:  # The last one stays, for the reload that mends things.
                self._server.remove(self._directory.endpoints.pop(place))
                endpoint.close()

    def _done(self, lane: Lane | None) -> None:
        self._reloads -= Counter([lane])

    def _key_refused(self, key: str) -> None:
        self._log.write("warning", "key_refused", key=key)


def _outcome(file: LoopFile, outcome: str, **fields: object) -> Tree:
    return {"name": file.name, "config_file": path_text(file.path), "outcome": outcome, **fields}
