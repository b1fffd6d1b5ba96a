"""The unit that the standby tests run: its registers, and its files."""

import tomlkit

from standby.checker import Loop

COUNTS = 27648
# The level's pv moves. The heat's hardly does, so only integral action moves its mv, which is in counts.
LOOPS = [Loop("level", "valve"), Loop("heat", "steam", 100 / COUNTS), Loop("flow", "pump")]
LAGS = {"level": 10, "heat": 100_000, "flow": 30}
SEALED = ["valve", "steam", "pump", "controlling"]
SETPOINT, GAINS = 65.0, (0.8, 0.1)

# The gap makes a frame two requests, so that it can be torn.
HOLDING = {
    "valve": (0, "float32"),
    "steam": (2, "int16"),
    "pump": (3, "float32"),
    "controlling": (5, "bool"),
    "epoch": (10, "int32"),
    "heartbeat": (12, "uint16"),
    "ready": (13, "bool"),
    "seal": (14, "int32"),
    "accepted_epoch": (20, "int32"),
    "permit": (22, "bool"),
    "active": (23, "bool"),
    "echo": (24, "uint16"),
}
INPUT = {
    "level": (0, "float32"),
    "heat": (2, "float32"),
    "flow": (4, "float32"),
    "valve_in_force": (6, "float32"),
    "steam_in_force": (8, "int16"),
    "pump_in_force": (9, "float32"),
}
WATCHDOG = ("heartbeat", "ready", "permit", "active", "echo")
FENCE = ("epoch", "seal", "accepted_epoch")


def tuning(units, gains=GAINS):
    kp, ki = gains
    loops = [
        {"pv": f"{unit}.{loop.pv}", "mv": f"{unit}.{loop.mv}", "kp": kp, "ki": ki, "b": 0.0}
        for unit in units
        for loop in LOOPS
    ]
    return {"format": 1, "time_unit": "s", "loops": loops}


def write_plant(folder, units, port, period, checking=True):
    """One soft plant for all the units, each a Modbus unit id. Gives the site file and the plant file."""
    plant = {"format": 1, "time_unit": "s", "inputs": {}, "outputs": {}, "model": {}}
    for unit in units:
        for loop in LOOPS:
            pv, mv = f"{unit}.{loop.pv}", f"{unit}.{loop.mv}"
            plant["inputs"][mv] = {"nominal": 50.0, "range": [0.0, 100.0]}
            plant["outputs"][pv] = {"nominal": 50.0}
            plant["model"][pv] = {mv: f"1 / ({LAGS[loop.pv]}s + 1)"}
    site = _site(dict(enumerate(units, 1)), port, period, WATCHDOG + FENCE * checking)
    _write(folder / "tunings" / "all.toml", tuning(units))
    return (
        _write(folder / "site.toml", site | {"tuning": "tunings/all.toml"}),
        _write(folder / "plant.toml", plant),
    )


def write_sites(folder, units, port, period, etcd, lease):
    """A folder with a site file for each unit."""
    for number, unit in enumerate(units, 1):
        _write(folder / "tunings" / f"{unit}.toml", tuning([unit]))
        site = _site({number: unit}, port, period, WATCHDOG + FENCE)
        site |= {"tuning": f"tunings/{unit}.toml", "standby": {"etcd": etcd, "lease": f"{lease}s"}}
        _write(folder / f"{unit}.toml", site)
    return folder


def _site(units, port, period, roles):
    site = {"format": 1, "period": f"{period}s", "devices": {}, "tags": {}, "loops": {}, "handshake": []}
    for number, unit in units.items():
        device = {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port, "unit": number}
        site["devices"][unit] = device | {"timeout": "2s"}
        for table, places in (("input", INPUT), ("holding", HOLDING)):
            for name, (address, kind) in places.items():
                tag = {"device": unit, "table": table, "address": address, "type": kind}
                tag |= {"range": [0.0, 100.0]} if kind in ("float32", "int16") else {}
                site["tags"][f"{unit}.{name}"] = tag | ({"raw": [0, COUNTS]} if kind == "int16" else {})
        for loop in LOOPS:
            settings = {"start": "auto", "setpoint": SETPOINT, "readback": f"{unit}.{loop.mv}_in_force"}
            site["loops"][f"{unit}.{loop.pv}"] = settings
        site["loops"][f"{unit}.flow"]["controlling_tag"] = f"{unit}.controlling"
        # So long a watchdog time that a loaded machine never costs the permit.
        handshake = {"kind": "watchdog", "timeout": "120s"}
        site["handshake"].append(handshake | {role: f"{unit}.{role}" for role in roles})
    return site


def _write(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomlkit.dumps(document))
    return path
