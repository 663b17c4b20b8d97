"""The default engine: a Lagrangian bound and a plan search on one dynamic program."""
