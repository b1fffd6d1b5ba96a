"""Chooses which of a server's UserTokenPolicies to log in with (OPC 10000-4, 7.42)."""

from collections.abc import Sequence
from dataclasses import replace

from asyncua import ua

from loopwright.adapters.device import DeviceError
from loopwright.config import OpcUaSettings

_CURRENT = ("Aes256Sha256RsaPss", "Aes128Sha256RsaOaep", "Basic256Sha256")
_DEPRECATED = ("Basic256", "Basic128Rsa15")
_LOGINS = {
    ua.UserTokenType.Anonymous: "anonymous",
    ua.UserTokenType.UserName: "user and password",
    ua.UserTokenType.Certificate: "user_certificate",
}
_ENCRYPT = 'use security = "sign-and-encrypt"'
_OR_ALLOW = f"{_ENCRYPT}, or set allow_clear_password = true"


def policy_name(uri: str | None) -> str:
    return (uri or "").rpartition("#")[2].replace("_", "")


def choose_token(
    offered: Sequence[ua.UserTokenPolicy],
    kind: ua.UserTokenType,
    settings: OpcUaSettings,
    channel_policy: str,
) -> ua.UserTokenPolicy:
    """Return the strongest usable policy, with its SecurityPolicyUri filled in. Raises DeviceError."""
    tokens = [
        replace(each, SecurityPolicyUri=each.SecurityPolicyUri or ua.String(channel_policy))
        for each in offered or [ua.UserTokenPolicy(TokenType=kind)]
        if each.TokenType == kind
    ]
    if not tokens:
        logins = dict.fromkeys(_LOGINS.get(each.TokenType, "issued token") for each in offered)
        raise DeviceError(f"the server offers no {_LOGINS[kind]} login, only: {', '.join(logins)}")
    if kind == ua.UserTokenType.Anonymous:
        return tokens[0]
    known = (*_CURRENT, *_DEPRECATED, *(["None"] if kind == ua.UserTokenType.UserName else []))
    by_name = {policy_name(each.SecurityPolicyUri): each for each in reversed(tokens)}
    best = next((name for name in known if name in by_name), None)
    if best is None:
        raise DeviceError(f"this login needs an unsupported SecurityPolicy: {', '.join(by_name)}")
    if reason := _why_refused(best, kind, settings):
        raise DeviceError(reason)
    return by_name[best]


def _why_refused(policy: str, kind: ua.UserTokenType, settings: OpcUaSettings) -> str | None:
    is_password = kind == ua.UserTokenType.UserName
    if settings.security == "sign-and-encrypt" or (is_password and settings.allow_clear_password):
        return None
    if policy == "None":
        return f"the password would be sent unencrypted; {_OR_ALLOW}"
    if is_password and not (settings.server_certificate or settings.trust_dir):
        return f"the password would be sent to an unverified server; set server_certificate, {_OR_ALLOW}"
    if policy in _DEPRECATED and policy != settings.policy:
        advice = _OR_ALLOW if is_password else _ENCRYPT
        advice = f'{_ENCRYPT}, or set policy = "Basic256"' if policy == "Basic256" else advice
        return f"the server offers this login only with the deprecated SecurityPolicy {policy}; {advice}"
    return None
