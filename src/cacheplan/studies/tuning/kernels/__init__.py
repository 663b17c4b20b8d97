"""The compiled loops of the lower bound."""
