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

BYTES_PER_UNIT = {"b": 1.0} | {
    f"{prefix}{suffix}": float(base**power)
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
