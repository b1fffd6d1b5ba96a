import os
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "hil"
TCP = 'protocol = "modbus-tcp"\nhost = "127.0.0.1"\nport = 5020'
SERIAL = 'protocol = "modbus-rtu"\nport = "the-services-end"'


@pytest.fixture
def arguments(tmp_path):
    def with_device(device):
        """There is no tuning beside this site."""
        (tmp_path / "site.toml").write_text((EXAMPLE / "site.toml").read_text().replace(TCP, device))
        return ["softplant", EXAMPLE / "plant.toml", "--site", tmp_path / "site.toml"]

    return with_device


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT])
def test_it_serves_a_serial_line_until_it_is_told_to_stop(arguments, ending):
    ours, theirs = os.openpty()
    command = [
        sys.executable,
        "-m",
        "loopwright.cli",
        *arguments(SERIAL),
        f"--serial=plc={os.ttyname(theirs)}",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == f"soft plant ready, at speed 1: plc at {os.ttyname(theirs)}\n"
            os.write(ours, bytes.fromhex("01 04 0000 0002 71cb"))
            assert select.select([ours], [], [], 30)[0]
            assert os.read(ours, 100)[:7] == bytes.fromhex("01 04 04 42c00000")  # 96.0
        finally:
            child.send_signal(ending)
        assert (child.communicate(), child.returncode) == (("", ""), 0)
    os.close(ours)
    os.close(theirs)


def test_a_taken_port_is_named(cli, arguments):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        outcome = cli(*arguments(TCP.replace("5020", str(port))))
    assert outcome.code == 1
    assert f'cannot serve the device "plc" at 127.0.0.1:{port}: Address already in use' in outcome.err


@pytest.mark.parametrize(
    ("device", "flags", "code", "complaint"),
    [
        (TCP.replace("127.0.0.1", "plc.invalid"), [], 2, "is not loopback"),
        (TCP, ["--fault", "lagg signal=reflux"], 2, 'did you mean "lag"'),
        (TCP, ["--fault", "kill"], 2, 'there is no fault "kill"'),
        (TCP, ["--fault", "lag signal=reflux"], 2, "time_constant: is missing"),
        (TCP, ["--fault", "lag signal=reflx time_constant=1s"], 2, 'did you mean "reflux"'),
        (TCP, ["--fault", "travel signal=reflux rate=0"], 2, "must be greater than 0"),
        (TCP, ["--fault", "freeze top"], 2, "KEY=VALUE"),
        (TCP, ["--fault", 'freeze tag="top'], 2, "KEY=VALUE"),
        (TCP, ["--fault", ""], 2, "KEY=VALUE"),
        (SERIAL, [], 2, "--serial plc=PORT"),
        (SERIAL, ["--serial", "plc"], 2, "must be DEVICE=PORT"),
        (SERIAL, ["--serial", "pcl=line"], 2, 'did you mean "plc"'),
        (SERIAL, ["--serial", "plc=no-such-line"], 1, "No such file"),
    ],
)
def test_what_cannot_be_served_is_explained(cli, arguments, device, flags, code, complaint):
    outcome = cli(*arguments(device), *flags)
    assert outcome.code == code
    assert complaint in outcome.err
