"""`save_report`: writes a report, together with any files that belong to it."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from loopwright.config import InputError, Plant, Tuning
from loopwright.config.files import PathLike, check_output_paths, write_atomically
from loopwright.design.pairing.analysis import Analysis, analyze
from loopwright.design.tuning.comparison import Comparison
from loopwright.design.tuning.design import Design
from loopwright.design.verification.robustness.margins import Margins
from loopwright.design.verification.robustness.period import PeriodLimits
from loopwright.design.verification.robustness.worst_case import WorstCase


def save_report(
    path: PathLike,
    plant: Plant,
    subject: Analysis | Tuning | Design | Comparison | None = None,
    *,
    period: float | None = None,
    also: Sequence[Plant] = (),
    worst: WorstCase | None = None,
    margins: Margins | str | None = None,
    period_limits: PeriodLimits | str | None = None,
    sources: Iterable[PathLike] = (),
    alongside: Mapping[Path, str] | None = None,
) -> None:
    """Write a report as one self-contained HTML file.

    Parameters
    ----------
    path
        The file to write.
    plant
        The plant.
    subject
        What to report on. The default is the plant's analysis. A tuning or a design is verified for the
        report, and may be unstable.
    period
        The scan period to verify at, in seconds. The default is a design's or comparison's own period, and
        otherwise continuous time.
    also
        The models of other operating points, on which the tuning is verified too.
    worst
        A result of ``worst_case`` to include.
    margins
        A result of ``margins``, to save computing it again, or the reason for leaving the margins out.
    period_limits
        The same for ``period_limits``.
    sources
        The files that were read. The report names them, with their SHA-256.
    alongside
        The text of other files to write with the report, by path. The report names these too.

    Raises
    ------
    InputError
        If an argument does not apply to the subject, or the report cannot be written. No file has then
        changed.
    Refusal
        If the subject needs an analysis or a verdict that the model does not allow.

    Examples
    --------
    >>> import tempfile
    >>> from loopwright.config import load_plant
    >>> from loopwright.design import design
    >>> plant = load_plant("wood-berry")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_report(f"{folder}/column.html", plant, design(plant, period=5.0))
    """
    from loopwright.design.report import page, verdict  # plotly and the simulator load slowly

    read, others = [Path(each) for each in sources], alongside or {}
    check_output_paths([path], [*read, *others])
    if isinstance(subject, Tuning | Design):
        period = subject.verdict.period if period is None and isinstance(subject, Design) else period
        contents = page.of_tuning(
            plant, subject, period, verdict.Precomputed(margins, period_limits, worst), also
        )
    elif also or worst or margins or period_limits:
        raise InputError("`also`, `worst`, `margins` and `period_limits` need a tuning or a design")
    elif isinstance(subject, Comparison):
        contents = page.of_comparison(plant, subject, _period_of(subject, period))
    elif period or (subject and subject.plant != plant):
        raise InputError("an analysis must be of the same plant, and takes no period")
    else:
        contents = page.of_analysis(subject or analyze(plant))
    origins = [("Read", _named(each, _content(each))) for each in read]
    origins += [("Written", _named(each, text.encode())) for each, text in others.items()]
    _write_together(path, page.page(plant.name, contents, origins).encode(errors="backslashreplace"), others)


def _period_of(comparison: Comparison, stated: float | None) -> float | None:
    period = next((each.design.verdict.period for each in comparison.contenders.values()), stated)
    if stated not in (None, period):
        raise InputError("the comparison was made at a different period; leave `period` out")
    return period


def _content(source: Path) -> bytes | None:
    """None for a pipe, which cannot be read again."""
    try:
        return None if source.is_fifo() or source.is_char_device() else source.read_bytes()
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None


def _named(file: Path, content: bytes | None) -> str:
    return file.name if content is None else f"{file.name}, SHA-256 {hashlib.sha256(content).hexdigest()}"


def _write_together(path: PathLike, report: bytes, others: Mapping[Path, str]) -> None:
    """The report waits in a draft until the others are written, so that a failure leaves the old files."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp") if target.name else target
    try:
        if not others or (Path(path).exists() and not Path(path).is_file()):
            write_atomically(path, report)
            for other, text in others.items():
                write_atomically(other, text)
            return
        try:
            draft.write_bytes(report)
            if target.exists():
                shutil.copymode(target, draft)
            for other, text in others.items():
                write_atomically(other, text)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
