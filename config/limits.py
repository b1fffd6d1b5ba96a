"""Sizes beyond which input is refused at once. docs/files.md lists them."""

MAX_FILE_BYTES = 16 * 2**20
MAX_KEYS = 750_000  # in a file; a site with MAX_LOOPS loops has about two thirds of that
MAX_ITEMS = 1_500_000  # in all of a file's arrays and inline tables
MAX_PROBLEMS = 1000  # mistakes listed for one file
MAX_SIGNALS = 500  # each of a plant's inputs, outputs and disturbances
MAX_LOOPS = 20_000
MAX_ORDER = 30  # of a numerator or a denominator
MAX_NESTING = 32  # of brackets in a transfer function, and of tables and arrays in a file
MAX_EXPRESSION_LENGTH = 2_000
