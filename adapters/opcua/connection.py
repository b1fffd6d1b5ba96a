"""The OPC UA connection: choosing an endpoint, checking the server's certificate, and logging in.

It is asyncua's client, with timeouts and message limits that suit a PLC.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UASocketProtocol
from asyncua.common.connection import MessageChunk, TransportLimits
from asyncua.crypto import security_policies
from asyncua.ua.ua_binary import nodeid_to_binary
from asyncua.ua.uaerrors import UaStatusCodeError
from cryptography import x509
from pydantic import SecretStr

from loopwright.adapters import certificates
from loopwright.adapters.device import (
    DeviceError,
    LoginRefused,
    close_with_reset,
    connect_timeout,
    error_text,
    silence_log,
)
from loopwright.adapters.opcua.credentials import OpcUaCredentials
from loopwright.adapters.opcua.login_policy import choose_token, policy_name
from loopwright.adapters.opcua.trust import TrustList
from loopwright.config import OpcUaSettings

NO_LIMIT = 2**31

_SESSION_TIMEOUT = 30.0  # seconds for which an unclosed session takes up one of a PLC's few sessions
_KEEP_ALIVE = 5.0  # the library probes this often, and gives up after as long; its default is 1 s
_SLOW_STEP = 5.0  # a PLC needs seconds for RSA
_CLOSE_TIMEOUT = 0.5
_CHUNK_OVERHEAD = 96  # bytes of a chunk's headers, padding and signature
_REQUEST_OVERHEAD = 160  # bytes of a request besides its items and the session's token
_LARGEST_RESPONSE = 2**26

_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign-and-encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_TRUST_CLIENT = "add the client certificate (the device's certificate file) to the server's trust list"
_CHECK_LOGIN = "check the user and the password"
_TRUST_USER = "add user_certificate to the server's trusted user certificates"
_ADVICE = {
    "BadSecurityChecksFailed": _TRUST_CLIENT,
    "BadCertificateUntrusted": _TRUST_CLIENT,
    "BadUserAccessDenied": _CHECK_LOGIN,
    "BadIdentityTokenRejected": _CHECK_LOGIN,
    "BadIdentityTokenInvalid": _CHECK_LOGIN,
}

silence_log("asyncua")


@contextmanager
def as_device_error(endpoint: str, password: SecretStr | None = None) -> Iterator[None]:
    """Turn asyncua's many kinds of exception into a DeviceError that names the endpoint, and no password."""
    try:
        yield
    except asyncio.CancelledError as cancellation:
        # The library may raise a subclass, which asyncio.timeout would not know for its own.
        raise asyncio.CancelledError(*cancellation.args[:1]) from None
    except Exception as error:
        reason = error_text(error)
        if isinstance(error, UaStatusCodeError):
            name = ua.StatusCode(error.code).name
            reason = f"{name}; {_ADVICE[name]}" if name in _ADVICE else name
        elif password and not isinstance(error, DeviceError | OSError):
            reason = reason.replace(password.get_secret_value(), "***")
        refused = isinstance(error, LoginRefused) or reason.endswith(_CHECK_LOGIN)
        raise (LoginRefused if refused else DeviceError)(f"{endpoint}: {reason}") from None


class OpcUaConnection(Client):
    """One connection, never reused: namespaces, limits and certificates may change when a server restarts."""

    def __init__(self, settings: OpcUaSettings) -> None:
        super().__init__(settings.address, timeout=connect_timeout(settings), watchdog_intervall=_KEEP_ALIVE)
        self.address = settings.address
        self.largest_request = NO_LIMIT  # bytes for the items of one request
        self.message_limit = NO_LIMIT  # as the server states it
        self._settings = settings
        self._transport: asyncio.Transport | None = None
        self._disconnecting: asyncio.Task[None] | None = None
        self.name = self.description = "Loopwright"
        self.application_uri = self.product_uri = "urn:loopwright"
        self.session_timeout = round(1000 * _SESSION_TIMEOUT)
        self.slow_timeout = max(_SLOW_STEP, connect_timeout(settings))
        self.server_certificate: x509.Certificate | None = None

    async def log_in(self, credentials: OpcUaCredentials) -> None:
        settings = self._settings
        # GetEndpoints first: it shows why the security does not match, where the server would just close.
        endpoint = self._choose(await self.connect_and_get_server_endpoints())
        if settings.server_certificate or settings.trust_dir:
            self.server_certificate = _certificate_of(endpoint)
            issuers = certificates.issuers_in(endpoint.ServerCertificate or b"")
            TrustList(settings).check(self.server_certificate, issuers)
            # The library refuses a session whose certificate is not this one.
            self.security_policy.peer_certificate = certificates.der(self.server_certificate)
        if credentials.certificate:
            self.application_uri = certificates.application_uri(credentials.certificate) or ""
            self.security_policy = _policy(settings)(
                self.server_certificate, credentials.certificate, credentials.key, _MODES[settings.security]
            )
            self.uaclient.set_security(self.security_policy)
        if settings.user and credentials.password:
            self.set_user(settings.user)
            self.set_password(credentials.password.get_secret_value())
        if credentials.user_identity:
            self.user_certificate, self.user_private_key = credentials.user_identity
        await self.connect()

    async def offered_certificate(self) -> x509.Certificate:
        """Return the certificate that the server presents, without checking it."""
        endpoints = await self.connect_and_get_server_endpoints()
        if self._settings.security != "none":
            return _certificate_of(self._choose(endpoints))
        endpoints = endpoints or [ua.EndpointDescription()]
        return _certificate_of(max(endpoints, key=lambda e: (bool(e.ServerCertificate), e.SecurityMode)))

    async def close(self) -> None:
        """Close the session if the server still listens, and the socket in any case."""
        self._disconnecting = asyncio.create_task(self.disconnect())
        try:
            await asyncio.wait([self._disconnecting], timeout=_CLOSE_TIMEOUT)
        finally:
            if self._transport and self._disconnecting.done():
                self._transport.close()
            elif self._transport:
                close_with_reset(self._transport)
        await asyncio.wait([self._disconnecting], timeout=_CLOSE_TIMEOUT)

    async def send_hello(self) -> None:
        """Send Hello with the short timeout, then allow the long one for the rest of the connection."""
        if protocol := self.uaclient.protocol:
            self._transport = protocol.transport
            limits = await self.uaclient.send_hello(self.server_url.geturl())
            protocol.timeout = self.slow_timeout
            # The library swaps the two buffers, and holds responses to the limits that are for requests.
            protocol._connection._limits = TransportLimits(
                _LARGEST_RESPONSE, limits.ReceiveBufferSize, 0, _LARGEST_RESPONSE
            )
            _report_aborted_responses(protocol)
            in_chunks = limits.MaxChunkCount * limits.ReceiveBufferSize
            self.message_limit = min(limits.MaxMessageSize or NO_LIMIT, in_chunks or NO_LIMIT)
            self._chunk_size = limits.ReceiveBufferSize

    async def create_session(self) -> ua.CreateSessionResult:
        session = await super().create_session()
        self.message_limit = min(self.message_limit, session.MaxRequestMessageSize or NO_LIMIT)
        # Some servers count the chunks' own bytes towards the limit.
        chunks = -(-self.message_limit // self._chunk_size)
        overhead = _REQUEST_OVERHEAD + len(nodeid_to_binary(session.AuthenticationToken))
        self.largest_request = self.message_limit - chunks * _CHUNK_OVERHEAD - overhead
        # The library looks only at the first endpoint with this security, and each may offer other logins.
        matching = self._matching(session.ServerEndpoints)
        self._policy_ids = [token for endpoint in matching for token in endpoint.UserIdentityTokens or []]
        return session

    async def open_secure_channel(self, renew: bool = False) -> None:
        try:
            await super().open_secure_channel(renew)
        except (AssertionError, ConnectionError):  # how the library reports a refusal that gives no reason
            advice = f"; {_TRUST_CLIENT}" if self.security_policy.host_certificate else ""
            raise DeviceError(f"the server refused to open a SecureChannel{advice}") from None

    def server_policy(self, token_type: ua.UserTokenType) -> ua.UserTokenPolicy:
        """Choose the UserTokenPolicy. asyncua takes the first, even if it is unusable or unencrypted."""
        return choose_token(self._policy_ids, token_type, self._settings, self.security_policy.URI)

    async def activate_session(
        self, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> ua.ActivateSessionResult:
        try:
            return await super().activate_session(username, password, certificate)
        except UaStatusCodeError as error:
            if certificate and (name := ua.StatusCode(error.code).name) in _ADVICE:
                raise LoginRefused(f"{name}; {_TRUST_USER}") from None
            raise

    async def _wait_for_health_signal(self) -> None:
        """The library drops the connection if its keep-alive read is turned down, as by a busy server."""
        with suppress(UaStatusCodeError):
            await super()._wait_for_health_signal()

    def _matching(self, endpoints: list[ua.EndpointDescription]) -> list[ua.EndpointDescription]:
        wanted = _MODES[self._settings.security], _policy(self._settings).URI
        return [each for each in endpoints if (each.SecurityMode, each.SecurityPolicyUri) == wanted]

    def _choose(self, endpoints: list[ua.EndpointDescription]) -> ua.EndpointDescription:
        if matching := self._matching(endpoints):
            return matching[0]
        mode = _MODES[self._settings.security]
        offers = dict.fromkeys(_offer(each.SecurityMode, each.SecurityPolicyUri) for each in endpoints)
        wanted = _offer(mode, _policy(self._settings).URI)
        reason = (
            f"no endpoint offers security {wanted}; set security and policy to one of: {', '.join(offers)}"
        )
        if _offer(mode, security_policies.SecurityPolicyBasic256.URI) in offers:
            reason += '; Basic256 is deprecated, and is used only with policy = "Basic256"'
        raise DeviceError(reason)


def _report_aborted_responses(protocol: UASocketProtocol) -> None:
    """A server may abort a response that grows too large. The library would leave the request to time out."""
    receive = protocol._connection._receive

    def receive_chunk(chunk: MessageChunk) -> ua.Message | None:
        message = receive(chunk)
        if chunk.MessageHeader.ChunkType == ua.ChunkType.Abort:  # type: ignore[comparison-overlap]
            request = protocol._callbackmap.pop(chunk.SequenceHeader.RequestId, None)
            if request and not request.done():
                code = int.from_bytes(chunk.Body[:4], "little")
                request.set_exception(UaStatusCodeError(code))  # type: ignore[no-untyped-call]
        return message

    protocol._connection._receive = receive_chunk  # type: ignore[method-assign, assignment]


def _policy(settings: OpcUaSettings) -> Any:
    name = "None" if settings.security == "none" else settings.policy
    return getattr(security_policies, f"SecurityPolicy{name}")


def _offer(mode: ua.MessageSecurityMode, policy_uri: str | None) -> str:
    name = next((name for name, each in _MODES.items() if each == mode), "invalid")
    return '"none"' if name == "none" else f'"{name}" with {policy_name(policy_uri)}'


def _certificate_of(endpoint: ua.EndpointDescription) -> x509.Certificate:
    try:
        return certificates.parse_certificate(endpoint.ServerCertificate or b"")
    except ValueError:
        raise DeviceError("the server presents no readable certificate") from None
