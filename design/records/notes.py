"""Phrases for saying what was read and dropped."""

from collections.abc import Sequence


def count_of(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def rows_note(why: str, row_numbers: Sequence[int]) -> str:
    return f"dropped {count_of(len(row_numbers), 'row')} {why}, first at row {row_numbers[0]}"
