"""What one loop sees when the others are closed."""

import numpy as np

from loopwright.design.matrices import Complex


def seen_by(loop: int, plant: Complex, controllers: Complex) -> Complex:
    """ĝ = gᵢᵢ − g_io C_o (I + G_oo C_o)⁻¹ g_oi, for stacks of G and of the diagonal of C."""
    others = controllers.copy()
    others[..., loop] = 0
    difference = np.eye(plant.shape[-1]) + plant * others[..., None, :]
    return np.asarray(np.linalg.solve(difference, plant[..., loop, None])[..., loop, 0])
