"""An OPC UA server for the devices that share one endpoint."""

import asyncio
from collections.abc import Callable, Mapping
from itertools import count
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.node import Node
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.server.address_space import AttributeValue
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from loopwright.adapters.codecs import SOFTPLANT_SPEED_NODE
from loopwright.config import InputError, OpcUaSettings
from loopwright.simulator.softplant.model import SoftPlant
from loopwright.simulator.softplant.opcua import nodes, sessions, shapes
from loopwright.simulator.softplant.opcua.nodes import STRICT_BATCH, TagService, Variable
from loopwright.simulator.softplant.opcua.security import SERVER_URI, Identity, Users
from loopwright.simulator.softplant.opcua.sessions import SERVICE_LEVEL, SMALL_BUFFER, STATE, FaultyServer

STRICT_CLIENTS = 4
_PUBLISHING = 0.1  # real seconds between the values that subscribers get
_MODES = {"sign": "Sign", "sign-and-encrypt": "SignAndEncrypt"}
_SMALL_LIMITS = TransportLimits(SMALL_BUFFER, SMALL_BUFFER, 1, SMALL_BUFFER)


class OpcUaListener:
    """One server. It offers only the security and the logins that its devices' settings ask for."""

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
        self._plant, self._catch_up, self._strict, self._settings = plant, catch_up, strict, devices
        urls = [urlsplit(server.address) for each in devices.values() for server in each.servers[1:]]
        others = ((url.hostname or "", url.port or 0) for url in urls)
        self._addresses = list(dict.fromkeys([(host, port), *others]))
        self._internal = FaultyServer(Users(devices), plant.faults, self.devices, self._follow_faults)
        self._internal.redundant_peers = lambda: [
            client.peer_name for socket in self._sockets[1:] for client in socket.clients
        ]
        self._server = server = Server(self._internal)
        netloc = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        server.set_endpoint(urlsplit(self.address)._replace(netloc=netloc).geturl())
        server.set_server_name("Loopwright soft plant")
        server.set_security_policy(list(dict.fromkeys(map(_policy, devices.values()))))
        server.set_identity_tokens(list(set(map(_token, devices.values()))))
        if strict:
            server.iserver.max_connections = STRICT_CLIENTS
        self._tags = {name: tag for name, tag in plant.site.tags.items() if tag.device in devices}
        self._namespaces = ["http://opcfoundation.org/UA/", SERVER_URI]
        node_ids = nodes.place_nodes(self._tags, self._namespaces)
        self._variables = nodes.variables(self._tags, node_ids, nodes.node_types(plant.roles, strict))
        self._service = TagService(server.iserver.aspace, plant, strict)
        self._own_ids = (ua.NodeId.from_string(f"ns=1;s=loopwright.node.{n}") for n in count())
        self._sockets: list[BinaryServer] = []
        self._publishing: asyncio.Task[None] | None = None
        self._connection_terms = (False, False, 0)

    def is_down(self) -> bool:
        return any(map(self._plant.faults.is_down, self.devices))

    async def open(self) -> None:
        if not self._sockets:  # building takes seconds, so a restart keeps the nodes
            await self._build()
        try:
            for socket in self._sockets:
                await socket.start()
        except OSError:
            await self.close()
            raise
        self._publishing = asyncio.create_task(self._publish())

    async def close(self) -> None:
        if self._publishing:
            self._publishing.cancel()
            self._publishing = None
        clients = [client for socket in self._sockets for client in socket.clients]
        open_sessions = [client.processor.session for client in clients if client.processor]
        for socket in self._sockets:
            await socket.stop()
        for session in filter(None, open_sessions):
            await session.close_session()

    async def _build(self) -> None:
        server, settings = self._server, self._settings.values()
        await server.init()
        await server.set_application_uri(SERVER_URI)
        await server.nodes.namespace_array.write_value(self._namespaces)
        if any(each.security != "none" or each.user_certificate for each in settings):
            hosts = [host for host, _ in self._addresses]
            identity = Identity.kept_in(self._plant.site.state_dir / "softplant", hosts=hosts)
            await server.load_certificate(identity.certificate)
            await server.load_private_key(identity.private_key)
        if self._strict:
            for limit in (
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
            ):
                await server.get_node(limit).write_value(STRICT_BATCH, ua.VariantType.UInt32)
        redundancy = ua.RedundancySupport.Hot if self._addresses[1:] else ua.RedundancySupport.None_
        support = server.get_node(ObjectIds.Server_ServerRedundancy_RedundancySupport)
        await support.write_value(redundancy.value, ua.VariantType.Int32)
        await self._add_nodes()
        self._internal.attribute_service = self._service
        await server._setup_server_nodes()  # the first part of Server.start, which knows only one socket
        await self._internal.start()
        for node in (STATE, SERVICE_LEVEL):
            server.set_attribute_value_callback(node, self._internal.status)
        if any(each.user_certificate and each.security == "none" for each in settings):
            self._offer_certificate_login()
        self._sockets = [_Socket(self._internal, *address, server.limits) for address in self._addresses]
        for socket in self._sockets:
            socket.set_policies(server._policies)

    def _offer_certificate_login(self) -> None:
        """asyncua offers it on an open channel only if it has a secure one too."""
        kind, policy = ua.UserTokenType.Certificate, ua.String(SecurityPolicyBasic256Sha256.URI)
        for endpoint in self._internal.endpoints:
            if all(token.TokenType != kind for token in endpoint.UserIdentityTokens):
                token = ua.UserTokenPolicy(ua.String("certificate"), kind, SecurityPolicyUri=policy)
                endpoint.UserIdentityTokens.append(token)

    async def _add_nodes(self) -> None:
        objects = self._server.nodes.objects
        await objects.add_variable(f"ns=2;s={SOFTPLANT_SPEED_NODE}", "2:speed", float(self._plant.speed))
        folders = {
            device: await objects.add_folder(f"ns=1;s=loopwright.device.{n}", ua.QualifiedName(device, 2))
            for n, device in enumerate(self.devices)
        }
        for node, variable in self._variables.items():
            name = next(iter(variable.tags.values()))
            tag = self._tags[name]
            if node in self._internal.aspace:
                raise InputError(f'the tag "{name}" names a node that the server reserves: {tag.node}')
            for structure in shapes.structures(variable.shape):
                await self._add_data_type(structure)
            shown = name if isinstance(variable.shape, shapes.Number) else str(node.Identifier)
            with_members = not self._settings[tag.device].allow_read_modify_write
            await self._add_variable(folders[tag.device], node, shown, variable, with_members)

    async def _add_variable(
        self, parent: Node, node: ua.NodeId, name: str, variable: Variable, with_members: bool
    ) -> None:
        """`with_members` gives each member of a structure a variable of its own, as many PLCs do."""
        shape, writable = variable.shape, self._service.serve(node, variable)
        added = await parent.add_variable(
            node, ua.QualifiedName(name, 2), self._service.value(node).Value, datatype=shapes.data_type(shape)
        )
        await added.set_writable(writable)
        await added.write_value_rank(_rank(shape))
        self._server.set_attribute_value_callback(node, self._service.value)
        if not with_members or isinstance(shapes.scalar(shape), shapes.Number):
            return
        for step in shapes.steps(shape):
            part = f"{name}[{step}]" if isinstance(step, int) else step
            await self._add_variable(added, next(self._own_ids), part, variable.part(step), with_members)

    async def _add_data_type(self, structure: shapes.Structure) -> None:
        structure.data_type, structure.encoding = next(self._own_ids), next(self._own_ids)
        base = self._server.nodes.base_structure_type
        name = ua.QualifiedName(f"Structure{str(structure.data_type.Identifier).rpartition('.')[2]}", 1)
        added = await base.add_data_type(structure.data_type, name)
        encoding = await self._server.nodes.objects.add_object(
            structure.encoding, ua.QualifiedName("Default Binary"), ObjectIds.DataTypeEncodingType
        )
        await self._server.nodes.objects.delete_reference(encoding, ObjectIds.Organizes)
        await added.add_reference(encoding, ObjectIds.HasEncoding)
        fields = [
            ua.StructureField(
                ua.String(member),
                DataType=shapes.data_type(shape),
                ValueRank=ua.Int32(_rank(shape)),
                IsOptional=False,
            )
            for member, shape in structure.members.items()
        ]
        definition = ua.StructureDefinition(structure.encoding, base.nodeid, Fields=fields)
        attributes = self._internal.aspace[structure.data_type].attributes
        attributes[AttributeIds.DataTypeDefinition] = AttributeValue(ua.DataValue(ua.Variant(definition)))

    def _follow_faults(self) -> None:
        """Drop the clients when buffer sizes or IndexRange support change: they learn both on connecting."""
        self._catch_up()
        faults = self._plant.faults
        terms = (
            self._internal.has_small_buffers(),
            bool(faults.first("no-index-ranges", self.devices)),
            sum(faults.disconnects[device] for device in self.devices),
        )
        if terms != self._connection_terms:
            self._connection_terms = terms
            for transport in self._internal.asyncio_transports:
                transport.close()

    async def _publish(self) -> None:
        """asyncua tells subscribers only of values that are written, and these are computed."""
        space = self._internal.aspace
        computed = (*self._service.variables, STATE, SERVICE_LEVEL)
        attributes = {node: space[node].attributes[AttributeIds.Value] for node in computed}
        while True:
            await asyncio.sleep(_PUBLISHING)
            self._follow_faults()
            for node, attribute in attributes.items():
                for handle, notify in list(attribute.datachange_callbacks.items()):
                    await notify(handle, space.read_attribute_value(node, AttributeIds.Value))


class _Socket(BinaryServer):
    iserver: FaultyServer

    def _make_protocol(self) -> OPCUAProtocol:
        self.iserver.before_request()
        limits = _SMALL_LIMITS if self.iserver.has_small_buffers() else self.limits
        return _Protocol(self.iserver, self._policies, self.clients, self.closing_tasks, limits)


class _Protocol(OPCUAProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.processor:
            sessions.withhold_unanswered(self.processor)


def _rank(shape: shapes.Shape) -> ua.ValueRank:
    return ua.ValueRank.OneDimension if isinstance(shape, shapes.Array) else ua.ValueRank.Scalar


def _token(settings: OpcUaSettings) -> type:
    if settings.user_certificate:
        return ua.X509IdentityToken
    return ua.UserNameIdentityToken if settings.user else ua.AnonymousIdentityToken


def _policy(settings: OpcUaSettings) -> ua.SecurityPolicyType:
    if settings.security == "none":
        return ua.SecurityPolicyType.NoSecurity
    return ua.SecurityPolicyType[f"{settings.policy}_{_MODES[settings.security]}"]
