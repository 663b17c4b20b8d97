"""The largest problems accepted. Each limit is checked before memory is spent on it."""

MAX_SLOTS = 10_000
MAX_CELLS = 10_000
MAX_CELL_SLOTS = 10_000_000
MAX_ROWS = 200_000_000
MAX_WORKBOOK_BYTES = 500_000_000  # unpacked
MAX_SHEET_CELLS = 20_000_000
MAX_AGE = 1_000_000_000
# Products of a count, a size and a price must stay far from overflow.
MAX_NUMBER = 1e30
# An unlimited capacity is kept as the largest number, so that all arithmetic stays finite.
UNLIMITED = MAX_NUMBER
MAX_SECONDS = 315_360_000  # ten years: the most for a slot, a lifetime or a horizon
