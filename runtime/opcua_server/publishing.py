"""Keeps a server running for each address that the site files name, through reloads and failures."""

import asyncio
from collections.abc import Mapping, Sequence

import structlog

from loopwright.config import Unit
from loopwright.runtime.opcua_server.messages import Plan, layout_of
from loopwright.runtime.opcua_server.server_link import ALARM, ServerFailed, ServerProcess
from loopwright.runtime.unit import UnitRuntime

MOST_LOOPS = 2000  # on one server
_LOOK_EVERY = 1.0  # seconds between looks for a reload
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0  # before starting a failed server again

log = structlog.get_logger()


async def publish(runtimes: Sequence[UnitRuntime]) -> None:
    """Serve the units that have an [opcua_server], until cancelled. A failure is an alarm and no more."""
    by_name = {runtime.name: runtime for runtime in runtimes}
    running: dict[str, tuple[Plan, asyncio.Task[None]]] = {}
    seen: list[Unit | None] = [None] * len(runtimes)
    async with asyncio.TaskGroup() as tasks:
        while True:
            if any(unit is not each.scanner.unit for unit, each in zip(seen, runtimes, strict=True)):
                seen, plans = [each.scanner.unit for each in runtimes], make_plans(runtimes)
                for address in [address for address in running if running[address][0] != plans.get(address)]:
                    (task := running.pop(address)[1]).cancel()
                    await asyncio.wait([task])  # its port must be free for the next
                for address in plans.keys() - running.keys():
                    running[address] = plans[address], tasks.create_task(_keep(plans[address], by_name))
            await asyncio.sleep(_LOOK_EVERY)


def make_plans(runtimes: Sequence[UnitRuntime]) -> dict[str, Plan]:
    """By address. A unit that cannot be served gets an alarm that says why."""
    plans: dict[str, Plan] = {}
    for runtime in runtimes:
        unit, objection = runtime.scanner.unit, None
        if settings := unit.site.opcua_server:
            plan = plans.get(settings.listen, Plan(settings, unit.site.state_dir, {}))
            if plan.settings != settings:
                objection = f'"{next(iter(plan.units))}" has the same listen, and other [opcua_server] keys'
            elif sum(map(len, plan.units.values())) + len(unit.loops) > MOST_LOOPS:
                objection = f"one OPC UA server shows at most {MOST_LOOPS} loops"
            else:
                plan.units[runtime.name] = layout_of(unit)
                plans[settings.listen] = plan
        if objection or not settings:
            runtime.alarms.set(ALARM, runtime.name, objection and f"not served over OPC UA: {objection}")
    return plans


async def _keep(plan: Plan, runtimes: Mapping[str, UnitRuntime]) -> None:
    pause = _FIRST_PAUSE
    while True:
        feed = ServerProcess(plan, {name: runtimes[name] for name in plan.units})
        try:
            await feed.run()
        except (ServerFailed, OSError) as error:
            feed.alarm(f"is down: {error}")
        except Exception:  # whatever it is, the loops must not pay for it
            log.exception("the OPC UA server failed")
            feed.alarm("is down: the log says why")
        pause = _FIRST_PAUSE if feed.served_for > _LONGEST_PAUSE else pause
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)
