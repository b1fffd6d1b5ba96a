"""What `check --connect` tries beside the devices: keys, passwords and etcd, as this machine has them."""

import asyncio

from loopwright.config import Site
from loopwright.runtime.web import check_access


def check_secrets(site: Site) -> list[str]:
    """Raise the InputError that a key, a password or a token file would cause later. Returns warnings."""
    if server := site.opcua_server:
        from loopwright.adapters.opcua.credentials import load_identity
        from loopwright.runtime.opcua_server.logins import Logins

        Logins(server, warn=lambda _: None)
        if server.certificate and server.private_key:
            load_identity(server.certificate, server.private_key)
    return check_access(site)


def ask_etcd(site: Site) -> dict[str, str | None]:
    """By member: why it would not serve this instance, or None if it would."""
    if site.standby is None:
        return {}
    from loopwright.runtime.standby.etcd import probe

    return asyncio.run(probe(site.standby))
