"""Drafting a site from Python. tests/cli/test_init.py covers the many forms of list."""

import pytest

from loopwright.config import InputError, load_unit
from loopwright.design.commissioning import drafted_texts, read_io_list


@pytest.fixture
def io_list(tmp_path):
    path = tmp_path / "io.csv"
    path.write_text("Tag,Role,Address,Data type,Range,P&ID\nt,PV,11,REAL,0..150,1\nv,MV,21,INT,0..100,1\n")
    return path


def test_a_list_becomes_files_that_load_and_nothing_is_printed(io_list, tmp_path, capsys):
    draft = read_io_list(io_list, "u3", 2.0, ["127.0.0.1:1502"], address_base=1, table="input", order="CDAB")
    for name, text in drafted_texts(draft).items():
        (tmp_path / name).write_text(text, "utf-8")
    unit = load_unit(tmp_path / "site.toml")
    assert (unit.site.name, unit.site.period, unit.tuning.pairing) == ("u3", 2.0, {"t": "v"})
    pv = unit.site.tags["t"]
    assert (pv.table, pv.address, pv.order, unit.site.devices["plc"].port) == ("input", 10, "CDAB", 1502)
    assert 'ignored the columns "P&ID"' in draft.notes
    assert [warning.partition(",")[0] for warning in draft.warnings] == ["v: integer with no raw range"]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"address_base": 2}, "must be 0 or 1"),
        ({"address_base": 0, "table": "inputs"}, r"row 2 \(t\): table"),
        ({"address_base": 0, "table": "input", "order": "ACBD"}, r"row 2 \(t\): order"),
    ],
)
def test_a_bad_argument_is_refused(io_list, options, words):
    with pytest.raises(InputError, match=words):
        read_io_list(io_list, **options)
