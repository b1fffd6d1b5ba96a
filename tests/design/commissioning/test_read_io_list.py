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


HEAD = "Tag,Role,Address,Data type,Scaling,Raw low,Raw high,Scaled low,Scaled high,Eng units,Negate value"


def tags_of(folder, *rows, head=HEAD):
    (folder / "io.csv").write_text("\n".join([head, *rows]))
    for name, text in drafted_texts(read_io_list(folder / "io.csv")).items():
        (folder / name).write_text(text, "utf-8")
    return load_unit(folder / "site.toml").site.tags


def test_square_root_and_negated_scaling_reach_the_tags(tmp_path):
    tags = tags_of(
        tmp_path,
        "flow,PV,30001,Word,Square Root,0,32000,0,80,m3/h,0",
        "valve,MV,40001,Word,0.1,0,1000,0,100,%,",
        "suction,DV,30002,Word,Linear,0,32000,0,500,mbar,1",
    )
    scalings = {name: (tag.raw, tag.range, tag.sqrt) for name, tag in tags.items()}
    assert scalings == {
        "flow": ((0, 32000), (0, 80), True),
        "valve": ((0, 1000), (0, 100), False),
        "suction": ((32000, 0), (-500, 0), False),  # 8,000 counts are -125
    }


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("Square Root,0,32000,0,80,,1", "both square-root and negated"),
        ("Square Root,,,0,80,,0", "needs a raw range"),
        ("Logarithmic,0,32000,0,80,,0", 'has the scaling "Logarithmic"'),
        ("0.1,0,32000,0,80,,0", "give 0.0025 per count"),
        ("Linear,0,32000,500 mbar,2 bar,,0", "in mbar and bar"),
        ("Linear,0,32000,0,2 bar,mbar,0", "in bar and mbar"),
    ],
)
def test_a_scaling_that_a_tag_cannot_express_is_refused_by_row(tmp_path, cells, words):
    with pytest.raises(InputError, match=rf"row 2 \(p\).*{words}"):
        tags_of(tmp_path, f"p,PV,30001,Word,{cells}", "v,MV,40001,Word,,0,1000,0,100,%,")


def test_a_row_that_counts_the_others_is_no_tag(tmp_path):
    rows = [
        "Total flow,AI,30001,INT,0..9",
        "v,AO,40001,INT,0..100",
        "Count,DI,10002,BOOL,",
        "Total:,DI,10003,,",
    ]
    assert list(tags_of(tmp_path, *rows, head="Tag,I/O type,Address,Data type,Range")) == [
        "Total flow",
        "v",
        "Count",
    ]
