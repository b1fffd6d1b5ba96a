import pytest

from loopwright.design.identification import certainty


@pytest.fixture(autouse=True)
def few_draws(request, monkeypatch):
    """Drawing plants takes longer than fitting them, so only tests that ask for `every_draw` pay for it."""
    if "every_draw" not in request.fixturenames:
        monkeypatch.setattr(certainty, "_DRAWS", 10)


@pytest.fixture
def every_draw():
    pass
