"""The priced rule against a TTL on one log, and the least traffic that any policy could draw."""
