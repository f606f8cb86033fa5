"""asyncua's server."""

import asyncio

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID

from rigs.cable import Cable
from rigs.equipment import POINTS, Rig, free_port

NODES = {
    "x1": (0.0, ua.VariantType.Double),
    "x2": (0.0, ua.VariantType.Double),
    "scans": (0, ua.VariantType.UInt32),
    "u": (0.0, ua.VariantType.Float),
    "counts": (0, ua.VariantType.Int16),
    "alive": (False, ua.VariantType.Boolean),
    "name": ("pump", ua.VariantType.String),
}
STATUSES = {
    "out_of_service": ua.StatusCodes.BadOutOfService,
    "overridden": ua.StatusCodes.GoodLocalOverride,
    "actuator_offline": ua.StatusCodes.BadNoCommunication,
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
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.writes, self.on_write, self.rig = [], None, None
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
            await variable.set_writable(name in ("u", "counts", "alive"))
        for name in POINTS:
            variable = await server.nodes.objects.add_variable(ua.NodeId(f"rig.{name}", 2), name, 0.0)
            await variable.set_writable()
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        server.subscribe_server_callback(CallbackType.PostRead, self._read)

    async def _read(self, event, _):
        if self.rig and event.is_external:
            await self.rig.answer_read(event.request_params.NodesToRead, event.response_params)

    async def _written(self, event, _):
        if self.rig and event.is_external:
            self.rig.answer_write(event.request_params.NodesToWrite, event.response_params)
            return
        for write in event.request_params.NodesToWrite if event.is_external else []:
            self.writes.append(write.Value)
            if self.on_write:
                await self.on_write(write.Value.Value.Value)


class OpcUaRig(Rig):
    name = "opcua"
    can = Rig.NETWORKED | {"tcp", "polled", *STATUSES}

    def start(self, fixture):
        self.plc, self.delay, self.unwritten = fixture("opcua_plc"), 0, False
        self.plc.rig = self
        self.cable = Cable(self.plc.port)

    def address(self, point):
        return node(f"rig.{point}")

    def keys(self):
        return {"adapter": "opcua", "url": f"opc.tcp://127.0.0.1:{self.cable.port}"}

    def close(self):
        self.cable.close()
        self.plc.rig = None

    async def answer_read(self, requests, results):
        await asyncio.sleep(self.delay)
        for i, request in enumerate(requests):
            point = str(request.NodeId.Identifier).removeprefix("rig.")
            if point in POINTS and self.booting:
                results[i] = _bad(ua.StatusCodes.BadNodeIdUnknown)
            elif point in POINTS and request.AttributeId == ua.AttributeIds.Value:
                await asyncio.sleep(600 * self.deaf)
                if point in self.broken:
                    results[i] = _bad(ua.StatusCodes.BadSensorFailure)
                elif self.unwritten and point.startswith("u") and not self.commands[int(point[1])]:
                    results[i] = _bad(ua.StatusCodes.BadWaitingForInitialData)
                else:
                    status = ua.StatusCode(STATUSES.get(self.disobeying.get(point), ua.StatusCodes.Good))
                    results[i] = ua.DataValue(ua.Variant(float(self.read(point))), StatusCode=status)

    def answer_write(self, requests, results):
        for i, request in enumerate(requests):
            if not self.write(request.NodeId.Identifier.removeprefix("rig."), request.Value.Value.Value):
                results[i] = ua.StatusCode(ua.StatusCodes.BadDeviceFailure)


def _bad(code):
    return ua.DataValue(StatusCode=ua.StatusCode(code))
