"""Replay a log under reactive caches and under plans, and compare what they cost."""
