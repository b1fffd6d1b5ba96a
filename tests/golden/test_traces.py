import json

import pytest

from golden.traces import CASES, RECORDED, numbers

# A search ends a little elsewhere with another machine's linear algebra.
TOLERANCES = {"control": 1e-8, "simulate": 1e-6, "optimal": 2e-2}


@pytest.mark.parametrize("name", CASES)
def test_a_result_is_as_recorded(name):
    tolerance = TOLERANCES.get(name.split()[0], 2e-3)
    recorded = json.loads(RECORDED.read_text())[name]
    assert numbers(CASES[name]()) == pytest.approx(recorded, rel=tolerance, abs=1e-8)
