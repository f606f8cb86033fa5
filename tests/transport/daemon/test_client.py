"""The clients, against a daemon that comes and goes, and against a stand-in that answers late."""

import asyncio
import math
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

from dapctl import ConfigError, InputError, OracleCost, StepError
from dapctl_transport import AsyncClient, Client, NoReply

PLANT = {"states": 1, "inputs": 1, "u_min": -2, "u_max": 2, "u_rate": 0.5, "gain": [[-1.0]], "setpoint": 1}


class StandIn:
    """A ROUTER socket that answers only when the test says so."""

    def __init__(self):
        self.socket = zmq.Context.instance().socket(zmq.ROUTER)
        self.socket.rcvtimeo, self.socket.linger = 90_000, 0
        self.endpoint = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"

    def take(self):
        *envelope, body = self.socket.recv_multipart()
        return envelope, msgpack.unpackb(body)

    def greet(self):
        """As an earlier release, which does not say which loop it serves."""
        envelope, request = self.take()
        assert request["op"] == "status"
        self.socket.send_multipart([*envelope, msgpack.packb({"mode": "auto", "plant": {"states": 1, "inputs": 1}})])

    def answer(self, taken, u):
        assert "loop" not in taken[1]
        reply = {"t": taken[1]["t"], "u": [u], "mode": "auto", "policy": 1}
        self.socket.send_multipart([*taken[0], msgpack.packb(reply)])


@pytest.fixture
def stand_in():
    server = StandIn()
    yield server
    server.socket.close()


@pytest.fixture(params=["blocking", "asyncio"])
def stepping(request, stand_in):
    """Starts a step of either client, with a deadline, and returns its future."""
    blocking = request.param == "blocking"
    client = (Client if blocking else AsyncClient)(stand_in.endpoint, {"plant": PLANT})
    with ThreadPoolExecutor(1) as pool, asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        finish = (lambda result: result) if blocking else runner.get_loop().run_until_complete

        def step(deadline, *values, **fields):
            client.deadline = deadline
            return pool.submit(lambda: finish(client.step(*values, **fields)))

        yield client, step
        pool.submit(lambda: finish(client.close())).result()


def test_it_holds_then_plays_the_base_policy_and_never_takes_a_late_reply(stand_in, stepping, caplog):
    client, step = stepping
    served = step(60, [0.0])
    stand_in.greet()
    stand_in.answer(stand_in.take(), 0.5)
    assert served.result().tolist() == [0.5]

    cost = [{"kind": "l1", "on": "x"}]
    played = [step(0.02, [3.0], cost=cost, setpoint=[2.0]).result()[0]]
    played += [step(0.02, [3.0]).result()[0] for _ in range(5)]
    assert played == [0.5, 0.5, 0.0, -0.5, -1.0, -1.0]
    assert client.fault.code == "timeout"
    assert len([record for record in caplog.records if stand_in.endpoint in record.getMessage()]) == 1

    served = step(60, [3.0])
    while (taken := stand_in.take())[1]["t"] < 7:
        stand_in.answer(taken, 2.0)
    assert (taken[1]["u_applied"], taken[1]["cost"], taken[1]["setpoint"]) == ([-1.0], cost, [2.0])
    stand_in.answer(taken, -0.75)
    assert served.result().tolist() == [-0.75]
    assert client.fault is None


def test_with_nothing_to_hold_it_plays_the_base_policy_at_once(stand_in):
    with Client(stand_in.endpoint, {"plant": PLANT}, deadline=0.001) as client:
        assert [client.step([9.0])[0] for _ in range(3)] == [-0.5, -1.0, -1.5]
        assert client.safe_action().tolist() == [-1.0]


def test_with_no_config_and_no_daemon_the_timeout_names_the_endpoint(stand_in):
    with Client(stand_in.endpoint, deadline=0.02) as client, pytest.raises(NoReply, match=stand_in.endpoint):
        client.step([0.0])


def test_it_outlives_its_daemon_and_recovers_within_the_rate_limit(serve, tanks, wait_for):
    daemon = serve(tanks.config | {"plant": tanks.config["plant"] | {"u_rate": 0.1}})
    with Client(daemon.endpoint, deadline=60) as client:
        actions = [*tanks.drive(client, 5)]
        daemon.kill()
        client.deadline = 0.01
        actions += [*tanks.drive(client, 12)]
        assert actions[-1] == pytest.approx(0.25)
        daemon.start()
        client.deadline = 1
        wait_for(lambda: actions.append(client.step(tanks.x)) or client.fault is None)
    assert np.abs(np.diff(actions, axis=0)).max() <= 0.1


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ({"x": [math.nan, 0]}, "bad_state"),
        ({"x": None}, "bad_state"),
        ({"x": [object(), 10**400]}, "bad_state"),
        ({"x": [0, 0], "t": -1}, "bad_tick"),
        ({"x": [0, 0], "cost": OracleCost(print)}, "bad_cost"),
    ],
)
def test_a_refusal_carries_a_safe_action_and_the_next_step_is_served(shared, arguments, code):
    with Client(shared.endpoint, deadline=60) as client:
        last = client.step(np.zeros(2, np.float32))
        with pytest.raises(StepError) as refusal:
            client.step(**arguments)
        assert (refusal.value.code, refusal.value.u) == (code, last)
        client.step((0, 0))
        assert client.fault is None


def test_closing_frees_the_daemon_for_the_next_client(shared):
    with Client(shared.endpoint, deadline=60) as second:
        with Client(shared.endpoint, deadline=60) as first:
            first.step([0, 0])
            with pytest.raises(StepError, match="serves run") as refusal:
                second.step([0, 0])
            assert refusal.value.u.tolist() == [0.25]
        second.step([0, 0])
        assert second.fault is None
    with pytest.raises(ValueError, match="closed"):
        second.status()


async def test_tasks_can_share_the_asyncio_client(shared):
    async with AsyncClient(shared.endpoint, deadline=60) as client:
        await client.set_mode("manual")
        u, _, _ = await asyncio.gather(
            client.step([0, 0], u_applied=[1.5]), client.freeze(), client.set_setpoint([1, 2])
        )
        status = await client.status()
        assert (u.tolist(), status["frozen"], status["setpoint"]) == ([1.5], True, [1, 2])
        with pytest.raises(InputError, match="setpoint"):
            await client.set_setpoint([1])
        await client.reset()
        assert (await client.status())["t"] is None


@pytest.mark.parametrize("wrong", [{"endpoint": "5557"}, {"deadline": 0}, {"hold": -1}, {"server_key": "daemon.key"}])
def test_wrong_arguments_are_named(stand_in, wrong):
    with pytest.raises(ConfigError, match=next(iter(wrong))):
        Client(**{"endpoint": stand_in.endpoint} | wrong)


def test_a_plant_without_limits_is_read_back_from_the_status(serve):
    with Client(serve({"plant": {"states": 1, "inputs": 1}}).endpoint, deadline=60) as client:
        assert client.status()["plant"]["u_min_on"] == [None]
        assert len(client.step([0.0])) == 1
