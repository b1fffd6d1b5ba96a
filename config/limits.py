"""Sizes beyond which input is refused at once. docs/files.md lists them."""

MAX_FILE_BYTES = 16 * 2**20
MAX_SIGNALS = 500  # each of a plant's inputs, outputs and disturbances
MAX_LOOPS = 20_000
MAX_ORDER = 30  # of a numerator or a denominator
MAX_NESTING = 32  # of brackets in a transfer function, and of tables and arrays in a file
MAX_EXPRESSION_LENGTH = 2_000
