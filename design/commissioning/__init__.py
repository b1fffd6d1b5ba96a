"""Draft the files for a new unit, as ``loopwright init`` does.

``read_io_list`` reads an I/O list into a ``Draft``, and ``drafted_texts`` turns that into a site file and a
placeholder tuning. ``starter_texts`` gives commented example files instead. Nothing here prints or writes::

    draft = read_io_list("io.csv", name="unit3", devices=["127.0.0.1:5020"])
    print(draft.warnings)
    for name, text in drafted_texts(draft).items():
        Path(name).write_text(text, encoding="utf-8")

docs/reference/io-lists.md lists the accepted columns and values.
"""

from loopwright.design.commissioning.draft import Draft
from loopwright.design.commissioning.file_templates import drafted_texts, starter_texts
from loopwright.design.commissioning.io_list import read_io_list

__all__ = ["Draft", "drafted_texts", "read_io_list", "starter_texts"]
