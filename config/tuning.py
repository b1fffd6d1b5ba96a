"""The tuning file: the pairing, the controller's structure and its gains, and loading and saving them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import tomlkit
from pydantic import AfterValidator, Field, field_validator

from loopwright.config.durations import SECONDS_IN
from loopwright.config.errors import ConfigError, InputError, Problem, limited_suggestions, suggest
from loopwright.config.files import PathLike, toml_comment, write_atomically
from loopwright.config.limits import MAX_LOOPS
from loopwright.config.plant.plant import Plant
from loopwright.config.schema import (
    FileTimeUnit,
    Flag,
    Format,
    Name,
    NotNegative,
    Number,
    Positive,
    Raw,
    Table,
    load_document,
    not_both,
    number_at,
    subtables,
    text_at,
)


def _bounded(setting: float) -> float:
    """Refuse a setting so large that a product in the control law could overflow. No real one comes near."""
    if abs(setting) > 1e30:
        raise ValueError("must be within ±1e30")
    return setting


def _invertible(time: float) -> float:
    if time < 1e-30:
        raise ValueError("must be at least 1e-30")
    return time


Gain = Annotated[Number, AfterValidator(_bounded)]
Amount = Annotated[NotNegative, AfterValidator(_bounded)]


@dataclass(frozen=True)
class Term:
    """The PID term by which one pv moves one mv, with time in seconds and every default filled in.

    With sp as the set point of the pv's loop, the term adds this to the mv::

        [kp (b sp - pv) + ki/s (sp - pv) + kd s/(tf s + 1) (c sp - pv)]
            * (lead s + 1)/(lag s + 1) * exp(-delay s)
    """

    pv: str
    """The name of the process variable."""
    mv: str
    """The name of the manipulated variable, or of the inner loop in a cascade."""
    kp: float
    """The proportional gain, in units of the mv per unit of the pv."""
    ki: float = 0.0
    """The integral gain, in units of ``kp`` per second."""
    kd: float = 0.0
    """The derivative gain, in units of ``kp`` times seconds."""
    tf: float = 0.0
    """The time constant of the derivative filter, in seconds."""
    b: float = 1.0
    """The set-point weight of the proportional action."""
    c: float = 0.0
    """The set-point weight of the derivative action."""
    lead: float = 0.0
    """The lead time constant of a cross term, in seconds."""
    lag: float = 0.0
    """The lag time constant of a cross term, in seconds."""
    delay: float = 0.0
    """The dead time of a cross term, in seconds."""


class _Gains(Table):
    """The keys that a loop and a cross term share."""

    pv: Name = Field(description="the name of the measured signal")
    """The process variable whose error drives this term. Each pv has one loop, which is named after it. A
    cross term must name the pv of a loop.
    """
    mv: Name = Field(description="the name of the manipulated signal")
    """The manipulated variable that this term moves. Each mv belongs to one loop. A cross term must name
    the mv of another loop.
    """
    kp: Gain = Field(description="the proportional gain, with its sign (0.0 for none)")
    """The proportional gain, in units of the mv per unit of the pv, or 0.0 for none. A loop's ``kp`` has
    the same sign as the process gain.
    """
    ki: Gain | None = None
    """The integral gain, in units of ``kp`` per ``time_unit``. Give ``ki`` or ``ti``, or neither for no
    integral action.
    """
    ti: Annotated[Positive, AfterValidator(_invertible)] | None = None
    """The integral time, in the file's ``time_unit``, so that ki = kp/ti. It cannot be used where ``kp`` is
    0.
    """
    kd: Gain | None = None
    """The derivative gain, in units of ``kp`` times ``time_unit``. Give ``kd`` or ``td``, or neither for no
    derivative action.
    """
    td: Amount | None = None
    """The derivative time, in the file's ``time_unit``, so that kd = kp td. It cannot be used where ``kp``
    is 0.
    """
    tf: Amount | None = None
    """The time constant of the derivative filter, in the file's ``time_unit``. The default is td/10. With
    derivative action, it is required if ``kp`` is 0 or ``kd`` has the opposite sign.
    """
    b: Amount = 1.0
    """The set-point weight of the proportional action. Below 1, a set-point step moves the mv less at
    first.
    """
    c: Amount = 0.0
    """The set-point weight of the derivative action. With 0, the derivative acts on the pv alone."""

    def _term(self, seconds: float, lead: float = 0.0, lag: float = 0.0, delay: float = 0.0) -> Term:
        """Convert to a Term. ``seconds`` is the length of the file's time unit."""
        ki = self.kp / self.ti if self.ti else self.ki or 0.0
        kd = self.kp * self.td if self.td else self.kd or 0.0
        tf = self.tf if self.tf is not None else kd / self.kp / 10 if kd else 0.0
        pid = (self.kp, ki / seconds, kd * seconds, tf * seconds)
        return Term(self.pv, self.mv, *pid, self.b, self.c, lead * seconds, lag * seconds, delay * seconds)

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from not_both(raw, "ki", "ti")
        yield from not_both(raw, "kd", "td")
        kp, kd = number_at(raw, "kp"), number_at(raw, "kd")
        for time, gain in (("ti", "ki"), ("td", "kd")):
            if kp == 0 and number_at(raw, time):
                yield Problem((time,), f"has no effect where kp is 0; give {gain} instead", raw[time])
        if kd and kp is not None and kd * kp <= 0 and "tf" not in raw:
            advice = "the derivative filter time has no default if kp is 0, or if kp and kd differ in sign"
            yield Problem(("tf",), f"is missing; {advice}")


class _LeadLagDelay(Table):
    """The lead, lag and delay that a cross term or a feed-forward term passes through."""

    lead: Gain = 0.0
    """The lead time constant, in the file's ``time_unit``. It needs a ``lag`` above 0."""
    lag: Amount = 0.0
    """The lag time constant, in the file's ``time_unit``."""
    delay: Amount = 0.0
    """The dead time by which the term is delayed, in the file's ``time_unit``."""

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        if number_at(raw, "lead") and not raw.get("lag"):
            yield Problem(("lead",), "needs a lag above 0 in the same term", raw["lead"])


class LoopGains(_Gains):
    """One PID loop, which pairs a pv with an mv.

    The loop adds ``kp (b sp - pv) + ki/s (sp - pv) + kd s/(tf s + 1) (c sp - pv)`` to its mv, where sp is
    the set point. Gains are signed, and in engineering units.
    """

    cascade: Flag = False
    """Makes this the outer loop of a cascade. ``mv`` then names the inner loop, and this loop moves that
    loop's set point.
    """


class CrossGains(_LeadLagDelay, _Gains):
    """A cross term, by which one loop's error also moves another loop's mv.

    It follows the same PID law as a loop, and then passes through
    ``(lead s + 1)/(lag s + 1) exp(-delay s)``. A pv and an mv may have only one term between them.
    """

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        return (*_Gains._conflicts(raw), *_LeadLagDelay._conflicts(raw))


class Feedforward(_LeadLagDelay):
    """A feed-forward term, by which a measured disturbance moves an mv.

    While the mv's loop is in auto, the term adds ``gain (lead s + 1)/(lag s + 1) exp(-delay s)`` times the
    change in the disturbance to the mv.
    """

    disturbance: Name = Field(description="the name of the measured disturbance")
    """The measured disturbance. It cannot be the pv or the mv of a loop."""
    mv: Name = Field(description="the name of the manipulated signal")
    """The manipulated variable that the term moves. It must be the mv of a loop."""
    gain: Gain = Field(description="the change of the mv for a unit change of the disturbance")
    """The steady-state change in the mv for a unit change in the disturbance."""


class Tuning(Table):
    """A controller: the pairing of pvs with mvs, the structure and the gains.

    Notes
    -----
    ``loops``, ``cross`` and ``feedforward`` keep the file's time unit. ``terms`` and ``feedforward_terms``
    are in seconds.
    """

    format: Format
    """The version of the file format. A file in a newer format is refused, with the advice to upgrade."""
    time_unit: FileTimeUnit
    """The unit of every time in this file, including the time in ``ki`` and ``kd``."""
    loops: tuple[LoopGains, ...] = Field(description="a [[loops]] table for each loop")
    """The PID loops, from 1 to 20,000 of them."""
    cross: tuple[CrossGains, ...] = ()
    """The cross terms, by which one loop's error moves another loop's mv."""
    feedforward: tuple[Feedforward, ...] = ()
    """The feed-forward terms, by which a measured disturbance moves an mv."""

    @property
    def unit_seconds(self) -> float:
        """The number of seconds in ``time_unit``."""
        return SECONDS_IN[self.time_unit]

    @property
    def pairing(self) -> dict[str, str]:
        """The mv of each loop, by the name of the loop's pv."""
        return {loop.pv: loop.mv for loop in self.loops}

    @property
    def terms(self) -> tuple[Term, ...]:
        """The PID terms in seconds, first the loops in the file's order and then the cross terms."""
        return (
            *(loop._term(self.unit_seconds) for loop in self.loops),
            *(cross._term(self.unit_seconds, cross.lead, cross.lag, cross.delay) for cross in self.cross),
        )

    @property
    def feedforward_terms(self) -> tuple[Feedforward, ...]:
        """The feed-forward terms, with ``lead``, ``lag`` and ``delay`` in seconds."""
        times = ("lead", "lag", "delay")
        return tuple(
            entry.model_copy(update={key: getattr(entry, key) * self.unit_seconds for key in times})
            for entry in self.feedforward
        )

    @limited_suggestions()
    def check_against(self, plant: Plant, source: str = "tuning") -> None:
        """Check that a plant has every signal that the tuning names.

        Parameters
        ----------
        plant
            The plant that the tuning is to control.
        source
            The name with which each error message begins.

        Raises
        ------
        ConfigError
            With each pv, mv or disturbance that the plant does not have.
        """
        named = [(("loops", n, "pv"), loop.pv, "outputs") for n, loop in enumerate(self.loops)]
        named += [
            (("loops", n, "mv"), loop.mv, "inputs") for n, loop in enumerate(self.loops) if not loop.cascade
        ]
        named += [
            (("feedforward", n, "disturbance"), entry.disturbance, "disturbances")
            for n, entry in enumerate(self.feedforward)
        ]
        problems = [
            Problem(key, f"is not among the plant's {group}; {suggest(name, getattr(plant, group))}", name)
            for key, name, group in named
            if name not in getattr(plant, group)
        ]
        if problems:
            raise ConfigError(source, problems)

    def to_dict(self) -> dict[str, Any]:
        """Convert the tuning to plain data.

        Returns
        -------
        dict
            The file's tables, without the keys that have their default. ``Tuning.parse`` reads it back.
        """
        return self.model_dump(mode="json", exclude_defaults=True)

    def to_toml(self, comment: str = "") -> str:
        """Convert the tuning to the text of a tuning file.

        Parameters
        ----------
        comment
            Text for comment lines at the top.

        Returns
        -------
        str
            The file's content.
        """
        return toml_comment(comment) + tomlkit.dumps(self.to_dict())

    @field_validator("loops", mode="before")
    @classmethod
    def _count_loops(cls, loops: Any) -> Any:
        if isinstance(loops, list | tuple) and not 1 <= len(loops) <= MAX_LOOPS:
            raise InputError(f"must have at least 1 loop; the limit is {MAX_LOOPS}")
        return loops

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        owned: dict[str, str] = {}  # each loop's mv, by its pv
        owners: dict[str, str] = {}  # each loop's pv, by its mv
        for n, loop in subtables(raw, "loops"):
            pv, mv = text_at(loop, "pv"), text_at(loop, "mv")
            if pv in owned:
                yield Problem(("loops", n, "pv"), "already has a loop; use [[cross]] for a second term", pv)
            if mv in owners:
                yield Problem(("loops", n, "mv"), f'is already the mv of the loop "{owners[mv]}"', mv)
            if pv and mv:
                owned[pv], owners[mv] = mv, pv
        yield from _cascade_conflicts(raw, owned)
        yield from _extra_term_conflicts(raw, owned, owners)


def _cascade_conflicts(raw: Raw, owned: dict[str, str]) -> Iterable[Problem]:
    in_ring: dict[str, bool] = {}  # remembered, so that a long cascade is followed only once
    for n, loop in subtables(raw, "loops"):
        mv, at = text_at(loop, "mv"), ("loops", n, "mv")
        if mv is None:
            continue
        if mv in owned and not loop.get("cascade"):
            yield Problem(at, "is a pv; to move that loop's set point, add cascade = true", mv)
        elif mv not in owned and loop.get("cascade"):
            yield Problem(at, f"must name the inner loop, because cascade = true; {suggest(mv, owned)}", mv)
        inner, passed = mv, set()
        while inner in owned and inner not in passed and inner not in in_ring:
            passed.add(inner)
            inner = owned[inner]
        ring = in_ring.get(inner, inner in owned)
        in_ring |= dict.fromkeys(passed, ring)
        if ring and loop.get("cascade"):
            yield Problem(at, "makes the cascade circular; the innermost loop must move a real mv", mv)


def _extra_term_conflicts(raw: Raw, owned: dict[str, str], owners: dict[str, str]) -> Iterable[Problem]:
    joined = set(owned.items())
    for group, source_key in (("cross", "pv"), ("feedforward", "disturbance")):
        for n, entry in subtables(raw, group):
            source, mv = text_at(entry, source_key), text_at(entry, "mv")
            if mv and mv not in owners:
                yield Problem((group, n, "mv"), f"is not the mv of a loop; {suggest(mv, owners)}", mv)
            if source and group == "cross" and source not in owned:
                yield Problem((group, n, "pv"), f"is not the pv of a loop; {suggest(source, owned)}", source)
            if source and group == "feedforward" and (source in owned or source in owners):
                yield Problem((group, n, source_key), "is a pv or an mv; it must be a disturbance", source)
            elif source and mv:
                if (source, mv) in joined:
                    yield Problem((group, n, "mv"), f'already has a term from "{source}"', mv)
                joined.add((source, mv))


def load_tuning(path: PathLike) -> Tuning:
    """Read a tuning file.

    Parameters
    ----------
    path
        The file to read.

    Returns
    -------
    Tuning
        The tuning, in the file's time unit.

    Raises
    ------
    InputError
        If the file cannot be read or has errors. All of its errors are reported together.
    """
    return Tuning.parse(load_document(path), str(path))


def save_tuning(tuning: Tuning, path: PathLike, comment: str = "") -> None:
    """Write a tuning file. A failed write leaves the old file unchanged.

    Parameters
    ----------
    tuning
        The tuning.
    path
        The file to write.
    comment
        Text for comment lines at the top of the file.

    Raises
    ------
    InputError
        If the file cannot be written.
    """
    write_atomically(path, tuning.to_toml(comment))
