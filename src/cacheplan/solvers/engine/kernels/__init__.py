"""The compiled loops. They hold no lock, allocate nothing, and work on flat records."""
