"""The compiled loops of the replays. Each compiles on its first call, and allocates nothing."""
