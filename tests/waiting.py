"""Wait for a condition, never for a time, so that a busy machine only makes a test take longer."""

import time

PATIENCE = 120  # seconds


def until(condition):
    """Return the condition's first true result."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def judge_at_some_pace(measure, judge, paces):
    """For figures that are measured in real time, which a stall of the machine can spoil.

    If `judge` fails them, the same demand is measured again at the next, slower pace. A true fault
    fails at every pace, and a failure of `measure` itself gets no second try.
    """
    for pace in paces:
        figures = measure(pace)
        try:
            return judge(figures)
        except AssertionError as failure:
            if pace == paces[-1]:
                raise
            print(f"At the pace {pace}: {failure}")
