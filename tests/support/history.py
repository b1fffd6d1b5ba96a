"""Histories made without running a unit.

fill_history(load_unit(site), hours=24)  # before the service starts; it ends now
"""

import time

import numpy as np

from loopwright.runtime.history import history_path
from loopwright.runtime.history.archive import Archive, _insert, _number_of
from loopwright.runtime.history.file import WIDTH
from loopwright.runtime.history.recorder import segment_of
from loopwright.runtime.history.rows import FIELDS, FOLD, PV_MAX, PV_MIN, SCAN_FIELDS, TOP, TRAVEL, Scans

EPOCH = 1_800_000_000.0


def scans_of(segment, *fields, start=EPOCH, block=500):
    """Blocks of evenly spaced scans. `fields` are pv, set point, output, auto, saturated: [channel, scan]."""
    pv = np.atleast_2d(fields[0])
    values = np.zeros((len(pv), SCAN_FIELDS, pv.shape[1] + 1))
    values[:, :, 0] = np.nan
    for n, field in enumerate(fields):
        values[:, n, 1:] = field
    elapsed, ones = segment.period * np.arange(pv.shape[1]), np.ones(pv.shape[1])
    seconds = segment.period * ones
    clock = np.array([elapsed, start + elapsed / segment.speed, seconds, seconds, ones])
    return [
        Scans(segment, clock[:, first : first + block], values[:, :, first : first + block + 1])
        for first in range(0, pv.shape[1], block)
    ]


def store(path, blocks, bounds):
    archive = Archive(path)
    for scans in blocks:
        archive.store(scans, bounds)
    archive.close()
    return path


def fill_history(unit, hours=24.0, scans=6000):
    """Noisy waves round 50, as a file that has been full for a while holds them.

    Only the last `scans` are there in full. Before them are summaries at every level, written directly.
    """
    segment, chance = segment_of(unit), np.random.default_rng(0)
    channels, path = len(segment.position), history_path(unit.site)
    total = round(hours * 3600 / segment.period)
    scans, start = min(scans, total), time.time() - hours * 3600

    def wave(at):
        phase = 2 * np.pi * at * segment.period / 7200 + np.arange(channels)[:, None]
        return 50 + 5 * np.sin(phase) + chance.normal(0, 0.1, phase.shape).astype(np.float32)

    def summary(level, first, last, parent):
        at = np.arange(first, last, FOLD**level)
        counts = np.diff(at, append=last)
        elapsed, seconds = at * segment.period, counts * segment.period
        values = np.zeros((channels, FIELDS, len(at)))
        values[:, 0], values[:, 1], values[:, 3], values[:, TRAVEL] = wave(at), 50.0, 1.0, 0.1 * counts
        values[:, 2], values[:, 5] = 100 - values[:, 0], np.abs(values[:, 0] - 50)
        values[:, PV_MIN], values[:, PV_MAX] = values[:, 0] - 0.2, values[:, 0] + 0.2
        clock = np.array([elapsed, start + elapsed, seconds, seconds, counts])
        parts = (values[n : n + WIDTH] for n in range(0, channels, WIDTH))
        block = _insert(db, number, segment, level, clock, parts)
        # The finest summaries are kept for the last two hours.
        bare = level == 1 or (level == 2 and (total - last) * segment.period > 7200)
        db.execute("UPDATE blocks SET parent = ?, bare = ? WHERE id = ?", (parent, bare, block))
        size = 64 * FOLD ** (level - 1)
        for child in () if bare else range(first, last, size):
            summary(level - 1, child, min(child + size, last), block)

    path.parent.mkdir(parents=True, exist_ok=True)
    archive, older = Archive(path), total - scans
    with archive._connection() as db:
        number = _number_of(db, segment)
        for first in range(0, older, 64 * FOLD**TOP):
            summary(TOP, first, min(first + 64 * FOLD**TOP, older), None)
    archive.close()
    pv = wave(np.arange(older, total))
    blocks = scans_of(segment, pv, 50.0, 100 - pv, 1.0, start=start + older * segment.period, block=100)
    for block in blocks:
        block.clock[0] += older * segment.period
    return store(path, blocks, unit.site.history)
