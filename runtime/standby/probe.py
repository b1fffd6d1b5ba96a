"""Checks that this instance can log in to each etcd member and read its keys. Nothing is written."""

import asyncio

from loopwright.config.site.standby import Standby
from loopwright.runtime.standby.credentials import EtcdCredentials
from loopwright.runtime.standby.etcd import Etcd, EtcdError
from loopwright.runtime.standby.records import Instance

_PROBE_TIMEOUT = 5.0  # seconds


async def probe(settings: Standby) -> dict[str, str | None]:
    """Return, for each etcd member, why its keys cannot be read, or None if they can."""
    credentials = EtcdCredentials(settings)

    async def fault(endpoint: str) -> str | None:
        etcd = Etcd(endpoint, credentials, _PROBE_TIMEOUT, None)
        try:
            await etcd.log_in()
            await etcd.snapshot(f"{settings.prefix}/{Instance.key('')}")
        except EtcdError as error:
            return str(error).removeprefix(f"{endpoint}: ")
        finally:
            await etcd.close()
        return None

    return dict(zip(settings.etcd, await asyncio.gather(*map(fault, settings.etcd)), strict=True))
