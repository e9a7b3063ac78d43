"""What the readers refuse at once. Each limit is well above real use; docs/sites.md states them."""

MAX_TABLE_BYTES = 500_000_000
# A workbook is a zip archive of XML, which reads far more slowly than text. This is its unpacked size.
MAX_WORKBOOK_BYTES = 250_000_000
MAX_MODEL_BYTES = 2_000_000
MAX_NODES = 200_000
MAX_ROWS = 10_000_000
MAX_MATRIX_NODES = 3_000
MAX_COLUMNS = MAX_MATRIX_NODES + 1
# Filled cells of one table, which bounds its memory.
MAX_CELLS = 50_000_000
MAX_ID_CHARACTERS = 200
# Times × nodes of a moving truth.
MAX_TRUE_POSITIONS = 20_000_000
# Nanoseconds since 1970 stay below this for centuries.
LARGEST_TIME = 1e20
