"""asyncua's client, set up for a PLC and made to check whom it talks to."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from asyncua.ua.uaerrors import UaStatusCodeError
from cryptography import x509
from pydantic import SecretStr

from loopwright.adapters.device import DeviceError, LoginRefused
from loopwright.adapters.failures import abandon, explain, mute, patience
from loopwright.adapters.opcua import certificates
from loopwright.adapters.opcua.credentials import Credentials
from loopwright.adapters.opcua.trust import Trust
from loopwright.config import OpcUaSettings

_SESSION_TIMEOUT = 30.0  # a session that we could not close holds one of a PLC's few slots this long
_KEEP_ALIVE = 5.0  # the library probes this often, and gives up after as long; its default is 1 s
_SLOW_STEP = 5.0  # a PLC takes seconds over RSA
_GOODBYE = 0.5

_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign-and-encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_TRUST_US = "have the server trust our certificate"
_CHECK_LOGIN = "check the user and the password"
_ADVICE = {
    "BadSecurityChecksFailed": _TRUST_US,
    "BadCertificateUntrusted": _TRUST_US,
    "BadUserAccessDenied": _CHECK_LOGIN,
    "BadIdentityTokenRejected": _CHECK_LOGIN,
    "BadIdentityTokenInvalid": _CHECK_LOGIN,
}

mute("asyncua")


@contextmanager
def as_device_error(endpoint: str, password: SecretStr | None = None) -> Iterator[None]:
    """The library fails with many unrelated exceptions. Only their text gets past here."""
    try:
        yield
    except asyncio.CancelledError as cancellation:
        # The library may raise a subclass, which asyncio.timeout would not know for its own.
        raise asyncio.CancelledError(*cancellation.args[:1]) from None
    except Exception as error:
        reason = explain(error)
        if isinstance(error, UaStatusCodeError):
            name = ua.StatusCode(error.code).name
            reason = f"{name}; {_ADVICE[name]}" if name in _ADVICE else name
        elif password and not isinstance(error, DeviceError | OSError):
            reason = reason.replace(password.get_secret_value(), "***")
        refused = isinstance(error, LoginRefused) or reason.endswith(_CHECK_LOGIN)
        raise (LoginRefused if refused else DeviceError)(f"{endpoint}: {reason}") from None


class Connection(Client):
    """Used once: namespaces, limits and certificates may all differ after a server restarts."""

    def __init__(self, settings: OpcUaSettings) -> None:
        super().__init__(settings.address, timeout=patience(settings), watchdog_intervall=_KEEP_ALIVE)
        self._settings = settings
        self._transport: asyncio.Transport | None = None
        self._goodbye: asyncio.Task[None] | None = None
        self.name = self.description = "Loopwright"
        self.application_uri = self.product_uri = "urn:loopwright"
        self.session_timeout = round(1000 * _SESSION_TIMEOUT)
        self.slow_timeout = max(_SLOW_STEP, patience(settings))
        self.server_certificate: x509.Certificate | None = None

    async def log_in(self, credentials: Credentials) -> None:
        settings = self._settings
        # A fresh look at the endpoints gives a reason, where a mismatch would only drop the socket.
        endpoint = self._choose(await self.connect_and_get_server_endpoints())
        if settings.server_certificate or settings.trust_dir:
            self.server_certificate = _certificate_of(endpoint)
            Trust(settings).check(self.server_certificate)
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
        await self.connect()

    async def offered_certificate(self) -> x509.Certificate:
        """What the server presents, unchecked."""
        endpoints = await self.connect_and_get_server_endpoints()
        if self._settings.security != "none":
            return _certificate_of(self._choose(endpoints))
        best = max(
            endpoints, key=lambda each: (bool(each.ServerCertificate), each.SecurityMode), default=None
        )
        return _certificate_of(best or ua.EndpointDescription())

    async def hang_up(self) -> None:
        """Close the session if the server still listens, and the socket in any case."""
        self._goodbye = asyncio.create_task(self.disconnect())
        try:
            await asyncio.wait([self._goodbye], timeout=_GOODBYE)
        finally:
            if self._transport and self._goodbye.done():
                self._transport.close()
            elif self._transport:
                abandon(self._transport)
        await asyncio.wait([self._goodbye], timeout=_GOODBYE)

    async def send_hello(self) -> None:
        """The first sign of life must come quickly. What follows may take its time."""
        if protocol := self.uaclient.protocol:
            self._transport = protocol.transport
            await super().send_hello()
            protocol.timeout = self.slow_timeout

    async def open_secure_channel(self, renew: bool = False) -> None:
        try:
            await super().open_secure_channel(renew)
        except (AssertionError, ConnectionError):  # how the library reports a refusal that gives no reason
            advice = f"; {_TRUST_US}" if self.security_policy.host_certificate else ""
            raise DeviceError(f"the server refused to open a channel{advice}") from None

    async def activate_session(
        self, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> ua.ActivateSessionResult:
        settings = self._settings
        if password and settings.security != "sign-and-encrypt" and not settings.allow_clear_password:
            advice = 'use security = "sign-and-encrypt", or set allow_clear_password = true'
            token = self.server_policy(ua.UserTokenType.UserName)
            if token.SecurityPolicyUri in (None, "", security_policies.SecurityPolicyNone.URI):
                raise DeviceError(f"the password would go in clear; {advice}")
            if self.server_certificate is None:
                raise DeviceError(
                    f"the password would go to an unchecked server; pin its certificate, {advice}"
                )
        return await super().activate_session(username, password, certificate)

    def _choose(self, endpoints: list[ua.EndpointDescription]) -> ua.EndpointDescription:
        wanted = _MODES[self._settings.security], _policy(self._settings).URI
        for endpoint in endpoints:
            if (endpoint.SecurityMode, endpoint.SecurityPolicyUri) == wanted:
                return endpoint
        offers = dict.fromkeys(_offer(each.SecurityMode, each.SecurityPolicyUri) for each in endpoints)
        raise DeviceError(f"the server does not offer security {_offer(*wanted)}, only {', '.join(offers)}")


def _policy(settings: OpcUaSettings) -> Any:
    name = "None" if settings.security == "none" else settings.policy
    return getattr(security_policies, f"SecurityPolicy{name}")


def _offer(mode: ua.MessageSecurityMode, policy_uri: str | None) -> str:
    name = next((name for name, each in _MODES.items() if each == mode), "invalid")
    policy = (policy_uri or "").rpartition("#")[2].replace("_", "")
    return '"none"' if name == "none" else f'"{name}" with {policy}'


def _certificate_of(endpoint: ua.EndpointDescription) -> x509.Certificate:
    try:
        return certificates.parse_certificate(endpoint.ServerCertificate or b"")
    except ValueError:
        raise DeviceError("the server presents no readable certificate") from None
