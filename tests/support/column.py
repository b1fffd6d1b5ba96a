"""The demo's column as files that a test can alter."""

import shutil
import tomllib

import tomlkit

from loopwright.cli.demo.experiment import FOLDER

BLT = [
    {"pv": "top", "mv": "reflux", "kp": 0.375, "ti": 8.29},
    {"pv": "bottom", "mv": "steam", "kp": -0.075, "ti": 23.6},
]


class Column:
    """`site` and `tuning` are plain tables; `save` writes them and gives the site file's path."""

    def __init__(self, folder):
        self.folder = folder
        shutil.copy(FOLDER / "plant.toml", folder)
        self.site = tomllib.loads((FOLDER / "site.toml").read_text())
        self.tuning = {"format": 1, "time_unit": "min", "loops": [dict(loop) for loop in BLT]}

    def on_modbus_alone(self, port=5020):
        """Starts in a fraction of the time that an OPC UA server takes."""
        self.site["devices"] = {"plc": self.site["devices"]["plc"] | {"port": port}}
        tags = self.site["tags"]
        tags["bottom"] = tags["top"] | {"address": 2, "range": [0.0, 10.0]}
        tags["steam"] = tags["reflux"] | {"address": 1}
        return self

    def with_watchdog(self, timeout):
        for n, name in enumerate(("ready", "permit", "active")):
            self.site["tags"][name] = {"device": "plc", "table": "coil", "address": n}
        self.site["tags"]["beat"] = {"device": "plc", "table": "holding", "address": 10, "type": "uint16"}
        roles = {"heartbeat": "beat", "ready": "ready", "permit": "permit", "active": "active"}
        self.site["handshake"] = {"kind": "watchdog", "timeout": timeout, **roles}
        return self

    def save(self):
        (self.folder / "tuning.toml").write_text(tomlkit.dumps(self.tuning))
        (self.folder / "site.toml").write_text(tomlkit.dumps(self.site))
        return self.folder / "site.toml"
