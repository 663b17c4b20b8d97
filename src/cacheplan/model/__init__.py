"""The problem, plans and their cost: arrays and rules, with no file I/O."""
