import socket

import pytest
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID

from dapctl import ConfigError

NODES = {
    "x1": (0.0, ua.VariantType.Double),
    "x2": (0.0, ua.VariantType.Double),
    "scans": (0, ua.VariantType.UInt32),
    "u": (0.0, ua.VariantType.Float),
    "counts": (0, ua.VariantType.Int16),
    "name": ("pump", ua.VariantType.String),
}


def node(name):
    return f"ns=2;s={name}"


class Accounts:
    def get_user(self, server, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) in ((None, None), ("operator", "sesame")) else None


class Plc:
    """asyncua's server, which refuses a write of another type than the node's."""

    def __init__(self, on_loop, folder):
        self._on_loop, self.folder = on_loop, folder
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.url = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
        self.writes, self.on_write = [], None
        on_loop(self._build())
        self.start()

    def start(self):
        self._on_loop(self.server.start())

    def stop(self):
        self._on_loop(self.server.stop())

    def settings(self, **keys):
        return {"adapter": "opcua", "url": self.url, "x": node("x1"), "u": node("u"), "timeout": 30} | keys

    async def put(self, name, value, status=ua.StatusCodes.Good):
        data = ua.DataValue(ua.Variant(value, NODES[name][1]), StatusCode=ua.StatusCode(status))
        await self.server.write_attribute_value(ua.NodeId(name, 2), data)

    async def _build(self):
        self.server = server = Server(user_manager=Accounts())
        await server.init()
        server.set_endpoint(self.url)
        for name, use in ("server", ExtendedKeyUsageOID.SERVER_AUTH), ("client", ExtendedKeyUsageOID.CLIENT_AUTH):
            files = self.folder / f"{name}.pem", self.folder / f"{name}.der"
            await setup_self_signed_certificate(*files, f"urn:test:{name}", "localhost", [use], {})
        await server.load_certificate(self.folder / "server.der")
        await server.load_private_key(self.folder / "server.pem")
        await server.register_namespace("urn:test")
        for name, (value, kind) in NODES.items():
            variable = await server.nodes.objects.add_variable(ua.NodeId(name, 2), name, value, kind)
            await variable.set_writable(name in ("u", "counts"))
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)

    async def _written(self, event, _):
        for write in event.request_params.NodesToWrite if event.is_external else []:
            self.writes.append(write.Value)
            if self.on_write:
                await self.on_write(write.Value.Value.Value)


@pytest.fixture(scope="module")
def shared_plc(on_loop, tmp_path_factory):
    """One for all tests, as building the standard address space takes seconds."""
    plc = Plc(on_loop, tmp_path_factory.mktemp("plc"))
    yield plc
    plc.stop()


@pytest.fixture
def plc(shared_plc, on_loop):
    shared_plc.writes, shared_plc.on_write = [], None
    for name, (value, _) in NODES.items():
        on_loop(shared_plc.put(name, value))
    return shared_plc


def test_the_controller_learns(plc, plant, serve, bridge):
    async def scan(u):
        plant.step(u)
        for name, value in ("x1", float(plant.x[0])), ("x2", float(plant.x[1])), ("scans", len(plant.actions)):
            await plc.put(name, value)

    plc.on_write = scan
    keys = plc.settings(x=[node("x1"), node("x2")], counter=node("scans"))
    config = plant.config(**keys, clock="device", ticks=300, deadline=60, stale_after=600)
    assert bridge(config, serve(config, lockstep=True)).wait() == 0
    plant.assert_learned(300)
    assert plant.actions[-1] == 0


def test_a_bad_sensor_leads_to_rest_and_a_restart_is_survived(plc, on_loop, bridge, wait_for):
    def last():
        return plc.writes and plc.writes[-1].Value.Value

    on_loop(plc.put("counts", 35))
    on_loop(plc.put("x1", 7.4, ua.StatusCodes.UncertainLastUsableValue))
    plant = {"states": 1, "inputs": 1, "period": 0.05, "gain": 1, "u_rest": 2, "u_rate": 10}
    running = bridge({"plant": plant, "bridge": plc.settings(u=node("counts"))})
    wait_for(lambda: last() == 2 and running.events("bad_reading"))
    assert list(dict.fromkeys(data.Value.Value for data in plc.writes)) == [25, 15, 5, 2]
    assert "UncertainLastUsableValue" in running.events("bad_reading")[0]["reason"]

    plc.stop()
    wait_for(lambda: running.events("device_lost"))
    on_loop(plc.put("x1", 20.0))
    plc.start()
    wait_for(lambda: last() == 22)
    assert running.stop() == 0
    assert last() == 2


def test_each_node_is_written_in_its_own_type_with_no_timestamp(plc, adapter):
    device = adapter(1, 2, **plc.settings(u=[node("u"), node("counts")]))
    device.write([1.5, -3.0])
    assert [data.Value.VariantType.name for data in plc.writes] == ["Float", "Int16"]
    assert {(data.SourceTimestamp, data.ServerTimestamp) for data in plc.writes} == {(None, None)}
    assert device.read().u_applied == [1.5, -3]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x": node("missing")}, "missing': BadNodeIdUnknown"),
        ({"u": node("missing")}, "missing': BadNodeIdUnknown"),
        ({"x": node("name")}, "holds 'pump'; expected one number"),
        ({"u": node("name")}, "is a String"),
        ({"u": node("x2")}, "writing 'ns=2;s=x2': Bad"),
        ({"user": "operator", "password_env": "WRONG"}, "BadUserAccessDenied"),
        ({"user": "operator", "password_env": "UNSET_IN_THIS_TEST"}, "is not set"),
        ({"security": "Basic256Sha256,Sign,none.der,none.pem"}, "bridge.security"),
    ],
)
def test_wrong_settings_are_named(plc, adapter, monkeypatch, keys, message):
    def one_tick():
        device = adapter(**plc.settings(**keys))
        device.read()
        device.write([1.0])

    monkeypatch.setenv("WRONG", "barley")
    with pytest.raises(ConfigError, match=message):
        one_tick()


def test_login_over_an_encrypted_channel(plc, adapter, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "sesame")
    security = f"Basic256Sha256,SignAndEncrypt,{plc.folder}/client.der,{plc.folder}/client.pem"
    keys = {"user": "operator", "password_env": "PLC_PASSWORD", "application_uri": "urn:test:client"}
    device = adapter(**plc.settings(security=security, **keys))
    device.write([2.5])
    assert device.read().u_applied == [2.5]
