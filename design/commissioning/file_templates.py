"""The text of the starter files, and of the site and tuning files drafted from an I/O list."""

from collections.abc import Mapping
from importlib.resources import files

import tomlkit

from loopwright.design.commissioning.draft import Draft

_ROLE_NAMES = {"pv": "pv", "mv": "mv", "dv": "disturbance"}

_SITE_HEAD = """\
# Drafted from an I/O list. docs/reference/site-file.md describes every key.
# Next: `loopwright check site.toml --connect`, and compare each value with the PLC's own screen.
format = 1
{name}
tuning = "tuning.toml"
# plant = "plant.toml"  # uncomment once `identify` has written it, so that every tuning is verified
{period}"""

_NO_ADDRESS = "# This address is a placeholder, for the soft plant. Replace it with the real one.\n"
_NO_HANDSHAKE = """\
# No watchdog: the outputs freeze if Loopwright stops.
# On a real process, use a watchdog handshake: see docs/explanation/handshake.md."""

_TUNING_HEAD = """\
# A placeholder, so that `run` and `steptest` work before there is a model. It controls nothing:
# every kp is 0, the loops start in manual, and the pairs just follow the order of the I/O list.
# After `steptest` and `identify`, replace it:
#     loopwright design plant.toml -o tuning.toml
format = 1
time_unit = "s\""""


def starter_texts() -> dict[str, str]:
    """Return commented example files for a made-up process with two heaters.

    Returns
    -------
    dict
        The text of ``plant.toml``, ``tuning.toml`` and ``site.toml``, by file name.
    """
    names = ("plant.toml", "tuning.toml", "site.toml")
    return {name: files(__package__).joinpath(name).read_text("utf-8") for name in names}


def drafted_texts(draft: Draft) -> dict[str, str]:
    """Return the files for a drafted site.

    Parameters
    ----------
    draft
        The result of ``read_io_list``.

    Returns
    -------
    dict
        The text of ``tuning.toml`` and ``site.toml``, by file name. The tuning is a placeholder with no gain.
    """
    loops = [_table("[[loops]]", {"pv": pv.name, "mv": mv.name, "kp": 0.0}) for pv, mv in draft.pairs]
    return {"tuning.toml": "\n\n".join([_TUNING_HEAD, *loops]) + "\n", "site.toml": _site(draft)}


def _site(draft: Draft) -> str:
    parts = [_SITE_HEAD.format(name=_line("name", draft.name), period=_line("period", draft.period))]
    for name, keys in draft.devices.items():
        remark = _NO_ADDRESS if name in draft.unaddressed else ""
        parts.append(remark + _table(f"[devices.{_key(name)}]", keys))
    paired = {point.name for pair in draft.pairs for point in pair}
    for point in draft.points:
        role = _ROLE_NAMES.get(point.role, "")
        if role and point.name not in paired:
            role += ", in no loop, so it is only read"
        # The list's reader has taken line breaks and control characters out of the description.
        remark = " ".join(filter(None, (point.cells["description"], role and f"({role})")))
        parts.append((f"# {remark}\n" if remark else "") + _table(f"[tags.{_key(point.name)}]", point.keys))
    parts += [_table(f"[loops.{_key(pv.name)}]", {"start": "manual"}) for pv, _ in draft.pairs]
    heading = "[[handshake]]" if len(draft.handshakes) > 1 else "[handshake]"
    for handshake in draft.handshakes:
        remark = f"{_NO_HANDSHAKE}\n" if handshake["kind"] == "none" else ""
        parts.append(remark + _table(heading, handshake))
    return "\n\n".join(parts) + "\n"


def _table(heading: str, keys: Mapping[str, object]) -> str:
    return "\n".join([heading, *(_line(key, value) for key, value in keys.items())])


def _line(key: str, value: object) -> str:
    return tomlkit.dumps({key: value}).strip()


def _key(name: str) -> str:
    return tomlkit.key(name).as_string()
