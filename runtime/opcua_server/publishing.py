"""Keeps a server running for each address that the site files name, through reloads and failures."""

import asyncio
from collections.abc import Mapping, Sequence

import structlog

from loopwright.config import Unit
from loopwright.runtime.opcua_server.messages import ServerPlan, layout_of
from loopwright.runtime.opcua_server.server_link import ALARM, ServerFailed, ServerLink
from loopwright.runtime.unit import UnitRuntime

MAX_LOOPS = 2000  # on one server
_POLL_INTERVAL = 1.0  # seconds between checks for a reload
_FIRST_PAUSE, _MAX_PAUSE = 1.0, 60.0  # before starting a failed server again

log = structlog.get_logger()


async def publish(runtimes: Sequence[UnitRuntime]) -> None:
    """Serve the units that have an [opcua_server], until cancelled. A failure only raises an alarm."""
    by_name = {runtime.name: runtime for runtime in runtimes}
    running: dict[str, tuple[ServerPlan, asyncio.Task[None]]] = {}
    seen: list[Unit | None] = [None] * len(runtimes)
    async with asyncio.TaskGroup() as tasks:
        while True:
            if any(unit is not each.scanner.unit for unit, each in zip(seen, runtimes, strict=True)):
                seen, plans = [each.scanner.unit for each in runtimes], make_plans(runtimes)
                for address in [address for address in running if running[address][0] != plans.get(address)]:
                    (task := running.pop(address)[1]).cancel()
                    await asyncio.wait([task])  # its port must be free for the next
                for address in plans.keys() - running.keys():
                    running[address] = plans[address], tasks.create_task(_supervise(plans[address], by_name))
            await asyncio.sleep(_POLL_INTERVAL)


def make_plans(runtimes: Sequence[UnitRuntime]) -> dict[str, ServerPlan]:
    """Return each server's plan by address. A unit that cannot be served gets an alarm that says why."""
    plans: dict[str, ServerPlan] = {}
    for runtime in runtimes:
        unit, reason = runtime.scanner.unit, None
        if settings := unit.site.opcua_server:
            plan = plans.get(settings.listen, ServerPlan(settings, unit.site.state_dir, {}))
            if plan.settings != settings:
                reason = (
                    f'the unit "{next(iter(plan.units))}" has the same listen address but different '
                    "[opcua_server] settings; make the settings the same, or use another port"
                )
            elif sum(map(len, plan.units.values())) + len(unit.loops) > MAX_LOOPS:
                reason = f"one OPC UA server shows at most {MAX_LOOPS} loops"
            else:
                plan.units[runtime.name] = layout_of(unit)
                plans[settings.listen] = plan
        if reason or not settings:
            runtime.alarms.set(ALARM, runtime.name, reason and f"not served over OPC UA: {reason}")
    return plans


async def _supervise(plan: ServerPlan, runtimes: Mapping[str, UnitRuntime]) -> None:
    """Run one server, and restart it after a failure, with exponential back-off."""
    pause = _FIRST_PAUSE
    while True:
        link = ServerLink(plan, {name: runtimes[name] for name in plan.units})
        try:
            await link.run()
        except (ServerFailed, OSError) as error:
            link.alarm(f"is down: {error}")
        except Exception:  # no failure of the server may stop the loops
            log.exception("the OPC UA server failed")
            link.alarm("is down; see the service's log")
        pause = _FIRST_PAUSE if link.served_for > _MAX_PAUSE else pause
        await asyncio.sleep(pause)
        pause = min(2 * pause, _MAX_PAUSE)
