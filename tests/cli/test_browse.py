import pytest
from asyncua import ua

from support.opcua_mock import shared_server
from support.peers import free_port

LONG_NAME = '"DB_Column"."Loops"[12]."Measurements"."Distillate_Composition_Filtered"'


@pytest.fixture(scope="module")
def server():
    mock = shared_server()
    unit = mock.put("unit", 0.0)
    mock.put(LONG_NAME, 96.5, "Float", writable=False, under="unit")
    mock.put("\x1b[2Jtank", 1, "Int16", under="unit")
    deepest = mock.put("limit", 2.0, under=LONG_NAME)
    mock.run(deepest.add_reference(unit, ua.ObjectIds.Organizes))  # a cycle
    return mock


def test_ids_are_whole_and_names_stay_text(cli, server):
    out = cli("browse", server.endpoint, "--node", server.node("unit")).out
    assert [LONG_NAME, server.node(LONG_NAME), "float32", "read", "96.5"] in map(str.split, out.splitlines())
    assert "\x1b" not in out and "\\x1b[2Jtank" in out


@pytest.mark.parametrize(
    ("flags", "count", "complete"),
    [
        (("--depth", 32), 3, True),
        (("--depth", 1), 2, True),
        (("--limit", 3), 3, True),
        (("--limit", 2), 2, False),
    ],
)
def test_the_walk_is_bounded(cli, server, flags, count, complete):
    listing = cli("browse", server.endpoint, "--node", server.node("unit"), *flags, "--json").json
    assert (len(listing["nodes"]), listing["complete"]) == (count, complete)


def test_a_device_is_chosen_from_a_site_file_that_has_no_tags_yet(cli, server, tmp_path):
    site = tmp_path / "site.toml"
    endpoints = {"dcs": server.endpoint, "spare": f"opc.tcp://127.0.0.1:{free_port()}"}
    table = '[devices.{}]\nprotocol = "opcua"\nendpoint = "{}"\nsecurity = "none"\n'
    site.write_text("".join(table.format(*each) for each in endpoints.items()))
    listed = cli("browse", site, "--device", "dcs").out
    assert server.node("unit") in listed and "ServerStatus" not in listed
    for flags, code, reason in [
        ((), 2, "give --device"),
        (("--device", "dsc"), 2, 'did you mean "dcs"'),
        (("--device", "spare"), 1, "connection refused"),
        (("--device", "dcs", "--node", "unit"), 2, "must be a node id"),
        (("--device", "dcs", "--node", server.node("nothing")), 1, "BadNodeId"),
        (("--device", "dcs", "--node", "nsu=urn:other;i=1"), 1, "urn:mock:plant"),
    ]:
        outcome = cli("browse", site, *flags)
        assert outcome.code == code and reason in outcome.err
