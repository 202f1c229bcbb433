"""The largest inputs accepted. Anything larger is refused before memory is allocated for it."""

# Holds a month at 1 s from a logger with twenty columns.
MAX_FILE_BYTES = 1_000_000_000

# Steps in a demand, and rows in a table: almost four months at 1 s.
MAX_STEPS = 10_000_000

MAX_CELLS = 1_000_000

# Rows × columns of a workbook's sheet, which is held in memory whole, empty cells too.
MAX_SHEET_CELLS = 50_000_000
