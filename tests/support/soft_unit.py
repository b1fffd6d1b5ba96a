"""A real unit of the service on the soft plant, in simulated time, with no servers between them."""

import numpy as np

from loopwright.config import Plant, load_site
from loopwright.config.scenario import Event
from loopwright.simulator.softplant.model import SoftPlant
from loopwright.simulator.softplant.recorder import trace_from
from support.fake_unit import FakeUnit, now


class _Memory:
    """Takes one value at a time, as a device does whose tags are far apart."""

    def __init__(self, plant):
        self.plant = plant

    def __getitem__(self, tag):
        self.plant.advance(now())
        return self.plant.read(tag)

    def __setitem__(self, tag, value):
        self.plant.advance(now())
        self.plant.write({tag: value})


class SoftUnit(FakeUnit):
    """One loop, `pv` on `mv`, which both have the range 0 to 100. The pv is 20 + 0.8 mv at rest."""

    def __init__(self, folder, *, nominal=25.0, lag=40.0, kp=1.0, **mv_keys):
        super().__init__(folder)
        self.tuning["loops"] = [{"pv": "pv", "mv": "mv", "kp": kp, "ti": lag}]
        del self.site["devices"]["dcs"]
        self.site |= {"tags": {}, "history": {"record": False}}
        self.site["loops"] = {"pv": (settings := {"start": "auto", "setpoint": 70.0})}
        self.settings, self.plant = settings, None
        self.add_tags("pv", range=[0, 100])
        self.add_tags("mv", range=[0, 100], **mv_keys)
        if "lower_tag" in mv_keys:
            self.add_tags(mv_keys["lower_tag"])
        self.model = {
            "format": 1,
            "time_unit": "s",
            "inputs": {"mv": {"nominal": nominal, "range": [0, 100]}},
            "outputs": {"pv": {"nominal": 20 + 0.8 * nominal}},
            "model": {"pv": {"mv": f"0.8 exp(-3s) / ({lag}s + 1)"}},
        }

    def use_readback(self):
        self.add_tags("position", range=[0, 100])
        self.settings["readback"] = "position"

    async def open(self, **options):
        if self.plant is None:
            self.save()
            self.plant = SoftPlant(Plant.parse(self.model), load_site(self.path), record=True)
            self.plant.recorder.interval = 1.0
            self.plc.memory = _Memory(self.plant)
        return await super().open(**options)

    def do(self, action, **keys):
        self.plant.advance(now())
        self.plant.schedule(Event.parse({"do": action, **keys}))

    def truth(self, signal, last):
        """The true values of the pv or the mv, once a second over the `last` seconds."""
        self.plant.advance(now())
        self.plant.record()
        trace = trace_from(self.plant.recorder.numbers(), self.plant.roles.plant, self.plant.site.watchdogs)
        rows = np.searchsorted(trace.time, now() - np.arange(last)[::-1], side="right") - 1
        return {**trace.outputs, **trace.inputs}[signal][rows]
