"""Every value in a stored unit, as the installed product reads it."""

import csv
import dataclasses
import json
import math
import tomllib

from loopwright.config import load_plant, load_site, load_tuning
from release.running import NAME, UNIT
from release.surface import file_model

LOADERS = {"plant": load_plant, "tuning": load_tuning, "site": load_site}


def file_values(path):
    """What the file states, in the units that the product computes with. Defaults are left out."""
    kind = path.stem.partition("-")[0]
    if kind in LOADERS:
        loaded = LOADERS[kind](path)
    else:
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
        loaded = file_model(kind).parse(tables, folder=path.parent)
    values = loaded.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude={"model"})
    if kind == "plant":
        values["model"] = {
            f"{output} from {source}": dataclasses.asdict(loaded.transfer(output, source))
            for output in loaded.outputs
            for source in (*loaded.inputs, *loaded.disturbances)
        }
    if kind == "tuning":
        values["terms"] = [dataclasses.asdict(term) for term in loaded.terms]
    return json.loads(json.dumps(values).replace(json.dumps(f"{path.parent}/")[1:-1], ""))


def state_values(service):
    """What a restart or a takeover must bring back."""
    tuning, loops = service.ask(f"{UNIT}/tuning"), service.ask("/api/loops")
    return {
        "setpoints": {name: loop["setpoint"] for name, loop in loops.items()},
        "target_modes": {name: loop["target_mode"] for name, loop in loops.items()},
        "tuning": tuning["tuning"],
        "undo": tuning["undo"],
        "audit": service.ask(f"{UNIT}/audit?count=1000")["entries"],
    }


def token_values(service):
    callers = {role: service.ask("/api/me", role=role) for role in service.tokens}
    return {role: [caller["name"], caller["units"][NAME]] for role, caller in callers.items()}


def history_columns(text):
    heading, *rows = csv.reader(text.splitlines())
    return {name: [float(row[n]) if row[n] else None for row in rows] for n, name in enumerate(heading)}


def differences(stored, now, path=""):
    """Where `now` lacks or alters a stored value. It may have more keys."""
    if isinstance(stored, dict) and isinstance(now, dict):
        pairs = [(f"{path}.{key}", value, now.get(key, "missing")) for key, value in stored.items()]
    elif isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        pairs = [(f"{path}[{n}]", value, now[n]) for n, value in enumerate(stored)]
    else:
        numbers = isinstance(stored, float) and isinstance(now, float)
        same = math.isclose(stored, now, rel_tol=1e-12) if numbers else stored == now
        return [] if same else [f"{path} was {stored!r:.200} and is {now!r:.200}"]
    return [found for place, old, new in pairs for found in differences(old, new, place)]
