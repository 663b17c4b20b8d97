"""Access logs, read once as a stream of cleaned batches, with every row accounted for.

- `settings.Reading` says which logs to read and how; `settings.Wishes` holds the planning
  settings that the user chose. `cli.log_options` builds both from the command line.
- `trace.read_trace(reading)` keeps every request in memory, in time order, as a `Trace`.
- `importing.import_logs(reading, wishes)` counts the same requests by content, slot and area as
  they pass, and gives a problem.
- `assumptions.settle(wishes, trace.extent)` fixes the slots, capacities, prices and maximum age,
  with a sentence for each default taken.
- `assumptions.build_problem(assumptions, catalog, requests)` makes a problem from them and
  `assumptions.Requests`.
- `accounting.Accounting` has the row counts, the warnings, and what reading had to assume.
"""
