"""The keys of devices and tags that guard the adapters."""

import pytest

from loopwright.config import InputError, ModbusSerialSettings, ModbusTcpSettings, OpcUaSettings, Tag

OPEN = {"protocol": "opcua", "endpoint": "opc.tcp://plc", "security": "none"}


@pytest.mark.parametrize(
    ("register", "place"),
    [(40001, ("holding", 0)), (400001, ("holding", 0)), (365536, ("input", 65535)), ("00010", ("coil", 9))],
)
def test_a_manual_s_number_has_its_own_key(register, place):
    location = Tag(device="plc", register=register).modbus
    assert (location.table, location.address) == place


def test_a_manual_s_number_under_address_is_explained():
    with pytest.raises(InputError, match="write register = 400011, which is holding address 10"):
        Tag.parse({"device": "plc", "table": "holding", "address": 400011})


@pytest.mark.parametrize("node", ["ns=65536;i=1", "i=4294967296", "ns=1;g=123", "ns=1;b=a", "ns=1;b=", "i=٣"])
def test_a_node_id_that_cannot_be_sent_is_refused(node):
    with pytest.raises(InputError, match="must be a node id"):
        Tag.parse({"device": "plc", "node": node})


@pytest.mark.parametrize("protocol", ["modbus-rtu-over-tcp", "modbus-ascii-over-tcp"])
def test_broadcast_is_refused_on_serial_lines_alone(protocol):
    keys = {"host": "plc", "unit": 0}
    assert ModbusTcpSettings.parse({"protocol": "modbus-tcp", **keys}).unit == 0
    with pytest.raises(InputError, match="broadcast"):
        ModbusTcpSettings.parse({"protocol": protocol, **keys})


def test_seven_data_bits_are_for_ascii_alone():
    keys = {"port": "line", "data_bits": 7, "parity": "even"}
    assert (
        ModbusSerialSettings.parse({"protocol": "modbus-ascii", **keys}).line_format
        == "19200 baud, 7E1 ASCII"
    )
    with pytest.raises(InputError, match="must be 8 for RTU"):
        ModbusSerialSettings.parse({"protocol": "modbus-rtu", **keys})


@pytest.mark.parametrize("endpoint", ["opc.tcp://op:swordfish@plc:4840", "opc.tcp://op:swordfish/1@plc"])
def test_a_login_in_the_endpoint_is_refused_without_being_shown(endpoint):
    with pytest.raises(InputError, match="must not contain a login") as refusal:
        OpcUaSettings.parse(OPEN | {"endpoint": endpoint})
    assert "swordfish" not in str(refusal.value)


def test_an_endpoint_has_the_standard_port_by_default():
    assert OpcUaSettings.parse(OPEN | {"endpoint": "opc.tcp://plc/ua"}).address == "opc.tcp://plc:4840/ua"


def test_security_needs_one_way_to_know_the_server():
    secure = OPEN | {"security": "sign", "certificate": "a", "private_key": "b"}
    with pytest.raises(InputError, match="server_certificate: is missing; give its path, or a trust_dir"):
        OpcUaSettings.parse(secure)
    with pytest.raises(InputError, match="not both"):
        OpcUaSettings.parse(secure | {"server_certificate": "c", "trust_dir": "d"})
