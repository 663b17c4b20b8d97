"""Carry a plan out on real cache servers."""
