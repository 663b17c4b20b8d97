"""Every policy replayed over one log, and a verdict."""
