import subprocess
import sys

import control
import numpy as np
import pytest

from loopwright.config import InputError, Plant, bundled_plants, load_plant
from loopwright.design import frequency_response, from_control, to_control


@pytest.mark.parametrize("name", bundled_plants())
def test_python_control_gives_the_same_response_and_the_plant_returns(name):
    plant = load_plant(name)
    system, delays = to_control(plant)
    ours = frequency_response(plant, 0.3 / plant.unit_seconds)
    assert system(0.3j) * np.exp(-0.3j * delays) == pytest.approx(ours)
    back = from_control(
        *to_control(plant, disturbances=True),
        time_unit=plant.time_unit,
        disturbances=list(plant.disturbances),
    )
    for output in plant.outputs:
        for source in (*plant.inputs, *plant.disturbances):
            assert back.transfer(output, source) == plant.transfer(output, source)


def test_dots_in_names_zero_entries_and_integrators():
    signals = {"inputs": {"FIC.OP": {}, "b": {}}, "outputs": {"LIC.PV": {}}}
    system, delays = to_control(
        Plant(format=1, time_unit="h", **signals, model={"LIC.PV": {"b": "2 exp(-s)/s"}})
    )
    assert (system.input_labels, system.output_labels, delays.tolist()) == (
        ["FIC_OP", "b"],
        ["LIC_PV"],
        [[0, 1]],
    )
    assert system(2.0).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("system", "delays", "cause"),
    [
        (control.ss(-1, 1, 1, 0), None, "control.tf"),
        (control.tf(1, [1, -0.5], 0.1), None, "discrete"),
        (control.tf([1, 0], 1), None, "more zeros"),
        (control.tf(1, [1, 1]), -1, "delay"),
        (control.tf(1, [1, 1]), np.nan, "delay"),
        (control.tf(1, [1, 1]), "long", "numbers"),
        (control.tf([[[1], [2]]], [[[1, 1], [1, 1]]]), [[1], [2]], "1 by 2"),
    ],
)
def test_what_is_no_plant_is_refused(system, delays, cause):
    with pytest.raises(InputError, match=cause):
        from_control(system, delays, time_unit="s")


def test_the_package_works_without_python_control():
    script = (
        "import sys; sys.modules['control'] = None\n"
        "from loopwright.config import load_plant; from loopwright.design import to_control\n"
        "to_control(load_plant('wood-berry'))"
    )
    assert (
        "needs python-control"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )
