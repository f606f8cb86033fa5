"""bacpypes3's server, on loopback, with no broadcast address."""

import asyncio
import socket
import time

from bacpypes3.apdu import ReadPropertyACK
from bacpypes3.basetypes import StatusFlags
from bacpypes3.errors import ExecutionError
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.analog import AnalogInputObject, AnalogOutputObject, AnalogValueObject
from bacpypes3.local.binary import BinaryOutputObject
from bacpypes3.local.device import DeviceObject
from bacpypes3.local.multistate import MultiStateOutputObject
from bacpypes3.pdu import IPv4Address

from rigs.equipment import POINTS, Rig, free_port

PRIORITY = 10


class _Controller(NormalApplication):
    async def indication(self, apdu):
        await asyncio.sleep(self.rig.held_until - time.monotonic())
        if self.rig.plugged:
            await super().indication(apdu)

    async def do_ReadPropertyRequest(self, apdu):
        rig = self.rig
        if rig.booting:
            raise ExecutionError("object", "unknownObject")
        apdu.objectIdentifier = rig.answers_about or apdu.objectIdentifier
        point = rig.points.get(str(apdu.objectIdentifier), "u")
        if point[0] != "u":
            rig.objects[point].presentValue = rig.read(point)
            rig.objects[point].reliability = "open-loop" if point in rig.broken else "no-fault-detected"
        trouble = rig.disobeying.get(point)
        if trouble and str(apdu.propertyIdentifier) == "status-flags":  # The library's objects are never overridden.
            flags = StatusFlags([0, 0, trouble == "overridden", trouble == "out_of_service"])
            asked = {"objectIdentifier": apdu.objectIdentifier, "propertyIdentifier": apdu.propertyIdentifier}
            await self.response(ReadPropertyACK(**asked, propertyValue=flags, context=apdu))
        elif not rig.deaf:
            await super().do_ReadPropertyRequest(apdu)

    async def do_WritePropertyRequest(self, apdu):
        point = self.rig.points.get(str(apdu.objectIdentifier))
        if point in self.rig.refusing:
            raise ExecutionError("device", "operationalProblem")
        await super().do_WritePropertyRequest(apdu)
        if point:
            self.rig.write(point, self.rig.objects[point].presentValue)


class BacnetRig(Rig):
    """The building's own control holds each output at 5, at the lowest priority."""

    name = "bacnet"
    can = Rig.NETWORKED | {"polled", "out_of_service", "overridden"}
    held_until, answers_about = 0, None

    def start(self, fixture):
        self.port, self.plugged, self.on_loop = free_port(socket.SOCK_DGRAM), True, fixture("on_loop")
        self.points = {self.address(point): point for point in POINTS}
        self.on_loop(self._listen())

    def address(self, point):
        kind = "output" if point[0] == "u" else "input" if point[0] in "xda" else "value"
        return f"analog-{kind},{POINTS.index(point)}"

    def keys(self):
        return {"adapter": "bacnet", "host": "127.0.0.1", "port": self.port, "priority": PRIORITY}

    def config(self, plant=None, extras=False, **keys):
        """With a u_stop, a stop ramps as it does on the other adapters."""
        return super().config(plant, extras, **{"u_stop": 5} | keys)

    def slot(self, point):
        """What the bridge's priority holds."""
        value = self.objects[point].priorityArray[PRIORITY - 1]
        return None if value.null is not None else getattr(value, value._choice)

    def command(self, point, value, priority):
        self.on_loop(self.objects[point].write_property("presentValue", value, None, priority))

    def stall(self, seconds):
        self.held_until = time.monotonic() + seconds
        time.sleep(seconds)

    def unplug(self):
        self.plugged = False

    def plug(self):
        self.plugged = True

    def close(self):
        async def finish():
            self._application.close()

        self.on_loop(finish())

    async def _listen(self):
        device = DeviceObject(objectIdentifier=("device", 1), objectName="air handler")
        self._application = _Controller(device, IPv4Address(f"127.0.0.1/32:{self.port}"))
        self._application.rig = self
        kinds = {"input": AnalogInputObject, "output": AnalogOutputObject, "value": AnalogValueObject}
        made = {point: (kinds[name[7:].partition(",")[0]], name, 5.0) for name, point in self.points.items()}
        made["fan"] = BinaryOutputObject, "binary-output,1", "inactive"
        made["stage"] = MultiStateOutputObject, "multi-state-output,1", 1
        self.objects = {
            point: kind(objectIdentifier=name, objectName=point, presentValue=value, outOfService=False)
            for point, (kind, name, value) in made.items()
        }
        for member in self.objects.values():
            self._application.add_object(member)
