"""A plant with its pairs on the diagonal."""

from collections.abc import Mapping

from loopwright.config import InputError, Plant
from loopwright.config.errors import suggest
from loopwright.design.response import TransferMatrix


def paired_matrix(plant: Plant, pairing: Mapping[str, str]) -> TransferMatrix:
    """A row for each loop's output and a column for each loop's input, once the pairing is known to fit."""
    if not pairing:
        raise InputError("the pairing must have at least one pair")
    for names, group in ((pairing, "outputs"), (pairing.values(), "inputs")):
        for name in names:
            if name not in (known := getattr(plant, group)):
                raise InputError(f'"{name}" is not among the plant\'s {group}; {suggest(name, known)}')
    if len(set(pairing.values())) < len(pairing):
        raise InputError("the pairing gives one input to two outputs")
    return TransferMatrix.of(plant, pairing, pairing.values())
