"""Sizes beyond which a table is refused. docs/records.md lists them."""

MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20  # of a workbook
MAX_ROWS = 3_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 50_000_000
HEAD_ROWS = 1_000  # the separator and the header are sought in these
