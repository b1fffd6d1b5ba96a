"""mbpoll against a soft plant that was started with faults, and that plays a SunSpec meter and a motor."""

import sys

from support import peers
from support.waiting import wait_until

PLANT = """
format = 1
time_unit = "s"
inputs.damper = { nominal = 25.0 }
outputs = { power = { nominal = 2305.0 }, air = { nominal = 20.0 }, probe = { nominal = 21.5 } }
model = { power.damper = 2.0, air.damper = 0.8, probe.damper = 0.1 }
"""
SITE = """
format = 1
tuning = "tuning.toml"
period = "1s"
handshake.kind = "none"
devices.plc = {{ protocol = "modbus-tcp", host = "127.0.0.1", port = {port} }}

[tags]
power = {{ device = "plc", register = 40001, type = "int16", range = [0, 20000], scale_tag = "power_sf" }}
power_sf = {{ device = "plc", register = 40002, type = "int16" }}
air = {{ device = "plc", register = 40003, type = "int16", raw = [0, 16000], range = [0, 80], sqrt = true }}
probe = {{ device = "plc", register = 40004, type = "int16" }}
close = {{ device = "plc", register = "00002" }}

[tags.damper]
device = "plc"
register = "00001"
range = [0, 100]
output = "three-step"
travel_time = "0.1s"
lower_tag = "close"
"""


def test_mbpoll_sees_the_devices_and_their_faults(tmp_path):
    port = peers.free_port()
    (tmp_path / "plant.toml").write_text(PLANT)
    (tmp_path / "site.toml").write_text(SITE.format(port=port))
    faults = [
        "sentinel tag=probe value=32767",
        "spike tag=power value=9000",
        "clamp signal=damper limits=[0,50]",
    ]
    command = [sys.executable, "-m", "loopwright.cli", "softplant", tmp_path / "plant.toml"]
    command += ["--site", tmp_path / "site.toml", *(f"--fault={fault}" for fault in faults)]

    def registers():
        return list(peers.mbpoll("-t", "4", "-r", 0, "-c", 4, "-p", port, "127.0.0.1").values())

    with peers.running(command, ready="soft plant ready"):
        assert [registers(), registers()] == [[9000, 0, 1000, 32767], [2305, 0, 1000, 32767]]
        peers.mbpoll("-t", "0", "-r", 0, "-p", port, "127.0.0.1", 1)
        wait_until(lambda: registers() == [2355, 0, 4000, 32767])
