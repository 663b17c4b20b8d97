"""The paper's experiments, and replays of logs against reactive caches."""
