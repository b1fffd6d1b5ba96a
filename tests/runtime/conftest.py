import pytest

from support.fake_unit import FakeUnit


@pytest.fixture
def unit(tmp_path):
    return FakeUnit(tmp_path)
