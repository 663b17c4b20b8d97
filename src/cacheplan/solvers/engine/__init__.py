"""The default method: a Lagrangian bound and a local search, which share one dynamic program."""
