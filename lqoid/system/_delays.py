"""Dead times, one for each input, against the times at which a model is evaluated."""

from collections.abc import Iterator

import numpy as np

# A time this close to a delay, relatively, is at it. The response may jump there, and 3 * 0.1 and
# 0.3 must not fall on different sides.
ROUND_OFF = 1e-12


def groups(delay: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Give each distinct delay, from the shortest, with the inputs that have it."""
    for value in np.unique(delay):
        yield float(value), np.flatnonzero(delay == value)


def time_since(t: np.ndarray, delay: float) -> np.ndarray:
    """Return ``t - delay``, and zero where the two differ by round-off."""
    return np.where(np.abs(t - delay) <= ROUND_OFF * delay, 0.0, t - delay)


def in_steps(delay: np.ndarray, dt: float, slack: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Split delays into whole steps and fractions. Up to `slack` seconds count as round-off."""
    steps = delay / dt
    is_whole = np.abs(steps - np.rint(steps)) <= ROUND_OFF * np.maximum(steps, 1) + slack / dt
    fractions, whole = np.modf(np.where(is_whole, np.rint(steps), steps))
    return whole.astype(int), fractions


def shifted(u: np.ndarray, steps: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Delay each column of `u` (nt, m) by its whole steps, behind its value of `earlier`."""
    late = np.empty_like(u)
    for i, count in enumerate(np.minimum(steps, len(u))):
        late[:count, i], late[count:, i] = earlier[i], u[: len(u) - count, i]
    return late


def listed(values: np.ndarray) -> str:
    """Write a value for each input, or the one that they share."""
    texts = [f"{value:.6g}" for value in values]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"
