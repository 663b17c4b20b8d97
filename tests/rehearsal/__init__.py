"""An operator's whole path on real servers. `benchmarks/rehearsal.py` runs it at full length."""
