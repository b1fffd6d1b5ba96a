"""The registry of tuning methods. A new rule is a file in `rules/`, and a line here."""

from loopwright.design.tuning.method_interface import Method
from loopwright.design.tuning.optimal import tuner
from loopwright.design.tuning.rules import (
    blt,
    chien,
    decoupler,
    detuned_zn,
    dominant_pole,
    dri,
    etf,
    gershgorin,
    imc,
    independent,
    sequential,
    simc,
    svd,
)

METHODS: dict[str, Method] = {
    "optimal": tuner.METHOD,
    "blt": blt.METHOD,
    "etf": etf.METHOD,
    "etf-erga": etf.ERGA_METHOD,
    "dri": dri.METHOD,
    "simc": simc.METHOD,
    "sequential": sequential.METHOD,
    "decoupler": decoupler.METHOD,
    "detuned-zn": detuned_zn.METHOD,
    "chien": chien.METHOD,
    "imc": imc.METHOD,
    "independent": independent.METHOD,
    "gershgorin": gershgorin.METHOD,
    "dominant-pole": dominant_pole.METHOD,
    "svd": svd.METHOD,
}
