"""Which of a server's user token policies is used, and the keys that ask for each login."""

import pytest
from asyncua import ua

from loopwright.adapters import DeviceError
from loopwright.adapters.opcua.login_policy import choose_token
from loopwright.config import InputError, OpcUaSettings, Tag

URI = "http://opcfoundation.org/UA/SecurityPolicy#"
PASSWORD, CERTIFICATE = ua.UserTokenType.UserName, ua.UserTokenType.Certificate
OPEN = {"protocol": "opcua", "endpoint": "opc.tcp://127.0.0.1", "security": "none"}
PINNED = OPEN | {"server_certificate": "plc.der"}
ENCRYPTED = PINNED | {"security": "sign-and-encrypt", "certificate": "our.der", "private_key": "our.key"}


def chosen(kind, policies, keys):
    offered = [ua.UserTokenPolicy("anonymous", ua.UserTokenType.Anonymous)]
    offered += [ua.UserTokenPolicy(name, kind, SecurityPolicyUri=name and URI + name) for name in policies]
    channel = URI + ("None" if keys["security"] == "none" else "Basic256Sha256")
    return choose_token(offered, kind, OpcUaSettings.parse(keys), channel).PolicyId


@pytest.mark.parametrize(
    ("kind", "policies", "keys", "right"),
    [
        (PASSWORD, ["None", "Basic256Sha256"], PINNED, "Basic256Sha256"),
        (PASSWORD, ["ECC_nistP256", "Aes128_Sha256_RsaOaep"], ENCRYPTED, "Aes128_Sha256_RsaOaep"),
        (PASSWORD, ["ECC_nistP256", "None"], ENCRYPTED, "None"),
        (PASSWORD, ["Basic128Rsa15"], ENCRYPTED, "Basic128Rsa15"),
        (PASSWORD, ["Basic256"], PINNED | {"policy": "Basic256"}, "Basic256"),
        (PASSWORD, ["None", "Basic256"], PINNED | {"allow_clear_password": True}, "Basic256"),
        (CERTIFICATE, ["Basic256", ""], ENCRYPTED, ""),
    ],
)
def test_the_strongest_that_fits(kind, policies, keys, right):
    assert chosen(kind, policies, keys) == right


@pytest.mark.parametrize(
    ("kind", "policies", "keys", "reason"),
    [
        (PASSWORD, [], PINNED, "offers no user and password login, only: anonymous"),
        (PASSWORD, ["ECC_nistP256", ""], PINNED, "would be sent unencrypted"),
        (PASSWORD, ["ECC_nistP256"], ENCRYPTED, "unsupported SecurityPolicy: ECCnistP256"),
        (PASSWORD, ["Basic256"], PINNED, 'deprecated SecurityPolicy Basic256; .*policy = "Basic256"'),
        (PASSWORD, ["Basic256Sha256"], OPEN, "unverified server; set server_certificate"),
        (CERTIFICATE, ["Basic128Rsa15"], PINNED, "deprecated SecurityPolicy Basic128Rsa15"),
        (CERTIFICATE, ["None"], ENCRYPTED, "unsupported SecurityPolicy: None"),
    ],
)
def test_when_none_fits(kind, policies, keys, reason):
    with pytest.raises(DeviceError, match=reason):
        chosen(kind, policies, keys)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"user_certificate": "a.der"}, "user_private_key: is missing; user_certificate needs it"),
        (
            {"user_certificate": "a", "user_private_key": "b", "user": "c", "password_env": "D"},
            "user_certificate",
        ),
        ({"redundant_endpoints": ["opc.tcp://127.0.0.1/"]}, "names a server twice"),
        ({"redundant_endpoints": ["127.0.0.2"]}, "must be like"),
        ({"redundant_endpoints": ["opc.tcp://me:swordfish@127.0.0.2"]}, "must not contain a login"),
        ({"redundant_endpoints": "opc.tcp://127.0.0.2"}, "redundant_endpoints"),
        ({"min_service_level": 256}, "min_service_level"),
    ],
)
def test_bad_settings(keys, reason):
    with pytest.raises(InputError, match=reason) as refusal:
        OpcUaSettings.parse(OPEN | keys)
    assert "swordfish" not in str(refusal.value)


@pytest.mark.parametrize("member", ["Limits..High", "Zones[-1]", "[2]", "Zones[1][2]"])
def test_a_bad_member(member):
    with pytest.raises(InputError, match="must be like"):
        Tag.parse({"device": "plc", "node": "i=1", "member": member})
