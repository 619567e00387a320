"""Records that list a time twice where the input steps: once before the step, and once after."""

from dataclasses import dataclass

import numpy as np

from lqoid.io._rounding import snap

AT_STEPS = "a repeated time as a step of the input"
# A gap of more than so many usual steps beside a repeat shows a stamp that came early or late.
_WIDEST_GAP = 1.5


@dataclass(frozen=True)
class Steps:
    """The rows to keep, their times, and whether the input changes only at its steps."""

    rows: np.ndarray
    times: np.ndarray
    is_held: bool


def find_steps(times: np.ndarray, u: np.ndarray) -> Steps | None:
    """Give one row to each time, or None unless there are repeats and each is a step of `u`.

    A sample holds the input from its time on, so the later row of a pair is kept. Only at the start
    does no other row show the input before the step. There the row at rest moves back by one step.
    """
    if not (is_repeat := times[1:] == times[:-1]).any():
        return None
    gaps, u = np.diff(times), u.reshape(len(times), -1)
    if gaps.min() < 0 or np.count_nonzero(gaps) < 2:
        return None
    changes = np.count_nonzero(np.abs(np.diff(u, axis=0)) > 0, axis=1) > 0
    usual = np.median(gaps[~is_repeat])
    is_beside = np.r_[is_repeat[1:], False] | np.r_[False, is_repeat[:-1]]
    # Stamps that are too coarse repeat too, whatever the input does.
    is_unlike_step = is_repeat | changes | (gaps > _WIDEST_GAP * usual)
    if not changes[is_repeat].all() or is_unlike_step[is_beside].any():
        return None
    rows = np.flatnonzero(np.r_[~is_repeat, True])
    kept = snap(times[rows])
    if is_repeat[0]:
        rows, kept = np.r_[0, rows], np.r_[kept[0] - np.median(np.diff(kept)), kept]
    return Steps(rows, kept, not changes[~is_repeat].any())
