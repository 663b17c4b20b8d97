"""Let a test send itself Ctrl-C, however pytest was started."""

import signal
from contextlib import contextmanager


@contextmanager
def handling_ctrl_c():
    """Install Python's usual handler: a job that a shell starts with `&` has SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
