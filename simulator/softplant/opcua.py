"""An OPC UA server for the devices that share one endpoint."""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.server.binary_server_asyncio import BinaryServer
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from loopwright.adapters.codecs import SOFTPLANT_SPEED_NODE
from loopwright.config import InputError, OpcUaSettings
from loopwright.simulator.softplant.model import SoftPlant
from loopwright.simulator.softplant.nodes import STRICT_BATCH, TagService, place_nodes
from loopwright.simulator.softplant.security import SERVER_URI, Identity, Users

STRICT_CLIENTS = 4
_PUBLISHING = 0.1  # real seconds between the values that subscribers get
_MODES = {"sign": "Sign", "sign-and-encrypt": "SignAndEncrypt"}


class OpcUaListener:
    """It offers the security and the logins that its devices' settings ask for, and no others."""

    def __init__(
        self,
        plant: SoftPlant,
        devices: Mapping[str, OpcUaSettings],
        host: str,
        port: int,
        catch_up: Callable[[], None],
        strict: bool,
    ) -> None:
        self.devices = list(devices)
        self.address = next(iter(devices.values())).endpoint
        self._plant, self._catch_up, self._strict = plant, catch_up, strict
        self._secure = any(each.security != "none" for each in devices.values())
        self._server = server = Server(user_manager=Users(devices))
        server.set_endpoint(
            urlsplit(self.address)
            ._replace(netloc=f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
            .geturl()
        )
        server.set_server_name("Loopwright soft plant")
        server.set_security_policy(list(dict.fromkeys(map(_policy, devices.values()))))
        tokens = (
            ua.UserNameIdentityToken if each.user else ua.AnonymousIdentityToken for each in devices.values()
        )
        server.set_identity_tokens(list(set(tokens)))
        if strict:
            server.iserver.max_connections = STRICT_CLIENTS
        self._tags = {name: tag for name, tag in plant.site.tags.items() if tag.device in devices}
        self._namespaces = ["http://opcfoundation.org/UA/", SERVER_URI]
        self._nodes = place_nodes(self._tags, self._namespaces)
        self._service = TagService(server.iserver.aspace, plant, self._nodes, catch_up, strict)
        self._socket: BinaryServer | None = None
        self._publishing: asyncio.Task[None] | None = None

    def is_down(self) -> bool:
        return any(map(self._plant.faults.is_down, self.devices))

    async def open(self) -> None:
        if self._socket is None:  # building takes seconds, so a restart keeps the nodes
            await self._build()
            await self._server.start()
            self._socket = self._server.bserver
        else:
            await self._socket.start()
        self._publishing = asyncio.create_task(self._publish())

    async def close(self) -> None:
        if self._publishing and self._socket:
            self._publishing.cancel()
            self._publishing = None
            sessions = [client.processor.session for client in self._socket.clients if client.processor]
            await self._socket.stop()
            for session in filter(None, sessions):
                await session.close_session()

    async def _build(self) -> None:
        server = self._server
        await server.init()
        await server.set_application_uri(SERVER_URI)
        await server.nodes.namespace_array.write_value(self._namespaces)
        if self._secure:
            identity = Identity.kept_in(self._plant.site.state_dir / "softplant")
            await server.load_certificate(identity.certificate)
            await server.load_private_key(identity.private_key)
        if self._strict:
            for limit in (
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
            ):
                await server.get_node(limit).write_value(STRICT_BATCH, ua.VariantType.UInt32)
        await self._add_nodes()
        server.iserver.attribute_service = self._service
        for moment in (CallbackType.PostRead, CallbackType.PostWrite):
            server.iserver.callback_service.addListener(moment, self._hold_reply)  # type: ignore[arg-type]

    async def _add_nodes(self) -> None:
        objects, read_only = self._server.nodes.objects, self._plant.wiring.read_only
        await objects.add_variable(f"ns=2;s={SOFTPLANT_SPEED_NODE}", "2:speed", float(self._plant.speed))
        folders = {
            device: await objects.add_folder(f"ns=1;s=loopwright.device.{n}", ua.QualifiedName(device, 2))
            for n, device in enumerate(self.devices)
        }
        for name, node in self._nodes.items():
            if node in self._server.iserver.aspace:
                raise InputError(
                    f'the tag "{name}" names a node that is taken already: {self._tags[name].node}'
                )
            variable = await folders[self._tags[name].device].add_variable(
                node, ua.QualifiedName(name, 2), self._service.value(node).Value
            )
            await variable.set_writable(name not in read_only)
            self._server.set_attribute_value_callback(node, self._service.value)

    async def _hold_reply(self, event: Any, _: object) -> None:
        """A slow or a lost reply. The request has been obeyed already."""
        if not event.is_external or not any(self._plant.faults.of("slow", "lose")):
            return
        items = getattr(event.request_params, "NodesToRead", None) or event.request_params.NodesToWrite
        asked = {self._tags[tag].device for item in items if (tag := self._service.tags.get(item.NodeId))}
        for device in sorted(asked):
            delay = self._plant.faults.reply_delay(device)
            await (asyncio.Future() if delay is None else asyncio.sleep(delay))

    async def _publish(self) -> None:
        """asyncua tells subscribers only of values that are written, and ours are computed."""
        space = self._server.iserver.aspace
        attributes = {node: space[node].attributes[AttributeIds.Value] for node in self._nodes.values()}
        while True:
            await asyncio.sleep(_PUBLISHING)
            self._catch_up()
            for node, attribute in attributes.items():
                for handle, notify in list(attribute.datachange_callbacks.items()):
                    await notify(handle, self._service.value(node))


def _policy(settings: OpcUaSettings) -> ua.SecurityPolicyType:
    if settings.security == "none":
        return ua.SecurityPolicyType.NoSecurity
    return ua.SecurityPolicyType[f"{settings.policy}_{_MODES[settings.security]}"]
