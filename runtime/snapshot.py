"""A unit's loops at one instant, copied cheaply, for readers that take their time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.scanner import Scanner
from loopwright.runtime.status import mode_names


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Arrays by loop, with NaN for a value that is not known."""

    pv: Values
    quality: NDArray[np.int8]
    unreachable: Mask  # the pv's device is lost
    setpoint: Values
    working_setpoint: Values
    output: Values
    output_unconfirmed: Mask  # its readback is bad
    mode: NDArray[np.int8]  # a position in `mode_names`
    mode_names: list[str]
    wants_auto: Mask
    saturated: Mask

    @classmethod
    def of(cls, scanner: Scanner) -> Self:
        controller, image, wiring = scanner.controller, scanner.field.image, scanner.wiring
        return cls(
            pv=image.values[wiring.pv],
            quality=image.quality[wiring.pv],
            unreachable=image.absent[wiring.pv],
            setpoint=controller.setpoints.copy(),
            working_setpoint=controller.working_setpoints.copy(),
            output=controller.outputs.copy(),
            output_unconfirmed=np.isnan(image.values[wiring.readback]) & (wiring.readback >= 0),
            mode=scanner.modes,
            mode_names=mode_names(scanner),
            wants_auto=controller.modes.wants_auto.copy(),
            saturated=controller.saturated.copy(),
        )
