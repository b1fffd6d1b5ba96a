"""A FakeUnit in real time, behind the real OPC UA server."""

import asyncio
from contextlib import asynccontextmanager

from asyncua import Client, ua

from loopwright.runtime.opcua_server import publish
from support.peers import free_port

PASSWORD = "only-för-tests"


def with_server(unit, **keys):
    """Gives `unit` a server, with the users scada, who may write, and panel, who may not."""
    unit.path.with_name("password").write_text(PASSWORD + "\n", encoding="utf-8")
    users = {"scada": {"password_file": "password", "write": True}, "panel": {"password_file": "password"}}
    unit.site["period"] = "100ms"
    for device in unit.site["devices"].values():
        device["timeout"] = "10s"
    unit.site["opcua_server"] = {
        "listen": f"127.0.0.1:{free_port()}",
        "interval": "50ms",
        "users": users,
    } | keys
    return unit


@asynccontextmanager
async def published(unit):
    async with unit.running() as runtime:
        task = asyncio.create_task(publish([runtime]))
        try:
            yield runtime
        finally:
            task.cancel()
            await asyncio.wait([task])
        assert task.cancelled()


async def until(condition, timeout=60):
    """Polls a function, plain or async, until it gives something true."""
    async with asyncio.timeout(timeout):
        while True:
            result = condition()
            if result := await result if asyncio.iscoroutine(result) else result:
                return result
            await asyncio.sleep(0.02)


async def listening(unit):
    host, port = unit.site["opcua_server"]["listen"].split(":")
    try:
        (await asyncio.open_connection(host, int(port)))[1].close()
    except ConnectionError:
        return False
    return True


class Scada(Client):
    """Nodes go by their paths."""

    def __init__(self, unit, user=None, password=PASSWORD):
        super().__init__(
            f"opc.tcp://{unit.site['opcua_server']['listen']}", timeout=30, watchdog_intervall=60
        )
        if user:
            self.set_user(user)
            self.set_password(password)

    def node(self, path):
        return self.get_node(ua.NodeId(path, 2))

    async def look(self, path):
        data = await self.node(path).read_data_value(raise_on_bad_status=False)
        return data.Value.Value, data.StatusCode.name

    async def sees(self, path, value, status="Good"):
        async def seen():
            return await self.look(path) == (value, status)

        await until(seen, timeout=30)

    async def put(self, values):
        """One request. Gives the name of each status."""
        nodes = [ua.NodeId(path, 2) for path in values]
        statuses = await self.uaclient.write_attributes(nodes, [*map(ua.DataValue, values.values())])
        return [status.name for status in statuses]
