"""Size limits, beyond which input is refused at once. docs/reference/file-syntax.md lists them."""

MAX_FILE_BYTES = 16 * 2**20
MAX_KEYS = 950_000  # in a file; about what a designed tuning of MAX_FILE_BYTES has
MAX_ITEMS = 1_500_000  # in all of a file's arrays and inline tables
MAX_LENGTH = 250_000  # of one array or table of tables; MAX_SIGNALS loops have fewer cross terms
MAX_PROBLEMS = 1000  # errors listed for one file
MAX_SIGNALS = 500  # each of a plant's inputs, outputs and disturbances
MAX_LOOPS = 20_000
MAX_ORDER = 30  # of a numerator or a denominator
MAX_NESTING = 32  # of brackets in a transfer function, and of tables and arrays in a file
MAX_EXPRESSION_LENGTH = 2_000
