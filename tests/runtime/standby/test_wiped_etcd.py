"""Two instances with a login, on a real etcd that loses its data and its users."""

import asyncio

from loopwright.runtime.standby.etcd import Put
from support.etcd import PASSWORD, USER, etcd_cluster


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.05)


def session_of(instance):
    return instance.runtime.authority.presence.session


async def owner_among(instances):
    """Once all of them have a lease, and know of each other."""

    def settled(each):
        return session_of(each).live and len(each.runtime.authority.presence.membership.instances) == len(
            instances
        )

    await until(lambda: all(map(settled, instances)) and any(each.modes[0] == "auto" for each in instances))
    return next(each for each in instances if each.role == "owner")


def test_both_recover_with_their_state_once_the_user_is_made_again(real_instance, tmp_path):
    (password := tmp_path / "password").write_text(PASSWORD)

    async def run(cluster):
        keys = {"etcd": cluster.endpoints, "user": USER, "password_file": str(password)}
        one, two = (real_instance(name, keys) for name in ("one", "two"))
        await (await owner_among([await one.start()])).command("a", setpoint=44.0)
        # A token ends in etcd's count of changes, and a new etcd does not answer it until it has as many.
        for _ in range(500):
            await session_of(one).commit({}, [Put("note", b"")])
        await owner_among([one, await two.start()])

        await asyncio.to_thread(cluster.wipe)
        await asyncio.to_thread(cluster.demand_password, "another")
        password.write_text("")  # as an editor may leave it for a moment
        await until(
            lambda: all("invalid user ID or password" in (session_of(x).fault or "") for x in (one, two))
        )
        password.write_text("another")

        first = await owner_among([one, two])
        await first.command("b", setpoint=33.0)
        await first.stop()
        second = await owner_among([two if first is one else one])
        assert [second.loop(name)["setpoint"] for name in "ab"] == [44.0, 33.0]
        await second.stop()

    with etcd_cluster(1, password=True) as cluster:
        asyncio.run(run(cluster))
