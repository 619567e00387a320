"""The final check of a model of records: is its residual noise, and if not, where?

Each stretch of the records is looked at on its own. Noise has the same size in all of them, and
knows nothing of the model's output. Misfit may be local, or follow that output: its gain, its
timing, its direction or its powers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import fft

from lqoid.fit._doubts import POOR
from lqoid.fit._engine import whitener
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._result import Doubt
from lqoid.samples import Segment

# The records are cut into about this many stretches, of at least this many rows.
_STRETCHES, _SHORTEST = 16, 60
# A stretch stands out if its residual is this many times that of the median one.
_LOCAL = 3.0
# A regression explains this many times its share of the samples before it counts.
_BEYOND_CHANCE = 2.0
# Distortion is sought with polynomials up to this degree, and is there from this share on.
_DEGREE, _DISTORTED = 5, 0.05
# Friction is sought in the direction of this many of the latest moves.
_LAGS = 4
# A residual that looks like noise may still hide a fault, so this share of it counts as one.
_HIDDEN = 0.2
# A drift makes at most this many cycles in a record, and is at least this share of the residual.
DRIFT_CYCLES, _DRIFT_SHARE = 2, 0.2
# The records show too little of a decay whose time constant is this many times their length.
_LONGEST_MEMORY = 2
# A model needs the first number of samples a parameter. Its error bars need the second, unless
# so many samples are to spare.
_FOR_A_MODEL, _FOR_ERROR_BARS, _AMPLE = 3, 10, 300


@dataclass(frozen=True)
class Residual:
    """The mean squares of a residual in each stretch, relative to the outputs' variances.

    Attributes
    ----------
    places : the segment, the first row and the last row of each stretch.
    counts : its samples.
    total, noise : the residual, and the part of it that may be noise.
    is_distorted : whether it clearly follows the output. Then more of it may be misfit than shows.
    """

    places: np.ndarray
    counts: np.ndarray
    total: np.ndarray
    noise: np.ndarray
    is_distorted: bool

    @classmethod
    def of(cls, fit: RecordFit) -> "Residual":
        signals, places, sums = fit.objective.excitation.signals, [], []
        length = max(signals.n_rows // _STRETCHES, _SHORTEST)
        for number, piece in enumerate(signals.pieces):
            edges = np.linspace(0, len(piece), max(round(len(piece) / length), 1) + 1).astype(int)
            places += [(piece.segment, *x) for x in piece.first + np.c_[edges[:-1], edges[1:] - 1]]
            sums.append(sum(_sums(fit, number, k, edges[1:-1]) for k in range(len(piece.y))))
        table = np.vstack(sums)
        counts, *squares = table[table[:, 0] > 0].T
        total, noise = squares / counts
        # A plain fit is better only where the residual depends on the input.
        is_plain = fit.objective.weighting == "plain" and not fit.objective.noise.is_white
        is_distorted = is_plain or bool(counts @ noise < (1 - _DISTORTED) * (counts @ total))
        stands_out = total > _LOCAL**2 * np.median(total)
        noise = np.where(stands_out, np.median(noise), noise)
        if is_distorted:  # then what can be predicted is misfit too
            noise = noise * np.mean(
                [colour.innovation_share for colour in fit.objective.noise.colours]
            )
        return cls(np.array(places)[table[:, 0] > 0], counts, total, noise, is_distorted)

    @property
    def noise_level(self) -> float:
        return float(np.sqrt(np.average(self.noise, weights=self.counts)))

    @property
    def misfit(self) -> float:
        """The size of what cannot be put down to noise."""
        return float(np.sqrt(max(np.average(self.total - self.noise, weights=self.counts), 0)))

    @property
    def is_local(self) -> bool:
        """Whether some stretch is far worse than the others."""
        worst = self.total.argmax()
        is_large = self.total[worst] - self.noise[worst] > POOR**2
        return bool(is_large and self.total[worst] > _LOCAL**2 * np.median(self.total))

    def doubts(self, records: Sequence[Segment]) -> list[Doubt]:
        """Say where the residual is furthest above the noise."""
        level, excess = (
            np.sqrt(np.average(self.total, weights=self.counts)),
            self.total - self.noise,
        )
        first = last = worst = int(excess.argmax())
        is_bad = (excess > excess[worst] / _LOCAL) & (self.places[:, 0] == self.places[worst, 0])
        while first > 0 and is_bad[first - 1]:
            first -= 1
        while last + 1 < len(is_bad) and is_bad[last + 1]:
            last += 1
        part, span = records[self.places[worst, 0]], slice(first, last + 1)
        begin, end = part.start + part.dt * np.array([self.places[first, 1], self.places[last, 2]])
        record = f" of record {part.record}" * any(each.record for each in records)
        message = (
            f"Poor fit: the residual of {level:.1%} is above the noise of "
            f"{self.noise_level:.1%}. It is largest, at {np.sqrt(self.total[span].mean()):.1%}, "
            f"from {begin:.6g} s to {end:.6g} s{record}. The sensor, the timing or the plant "
            "may have changed there, or the plant may not be of this kind."
        )
        return [Doubt("poor-fit", message)]


def _sums(fit: RecordFit, piece: int, output: int, cuts: np.ndarray) -> np.ndarray:
    """Return each stretch's count, and its sums of the squared errors and of the squared noise."""
    objective = fit.objective
    known, colour = objective.known[piece][output], objective.noise.colours[output]
    errors = fit.solution.errors[piece][output, known]
    if not len(errors):
        return np.zeros((len(cuts) + 1, 3))
    fitted = objective.excitation.signals.pieces[piece].y[output, known] - errors
    past = np.array([np.pad(fitted, (lag, 0), "edge")[: len(fitted)] for lag in range(_LAGS + 1)])
    shape = chebvander(2 * (fitted - fitted.min()) / (np.ptp(fitted) or 1) - 1, _DEGREE).T[2:]
    # Friction is a force, which the plant filters much as the colour does.
    moves = np.diff(past, axis=0)
    table = np.vstack([colour.whiten(np.vstack([errors, past[:3], shape])), moves, np.sign(moves)])
    cuts, most = np.searchsorted(np.flatnonzero(known), cuts), _noise_share(table)
    # The gain and the timing may change from stretch to stretch, and the shape may not.
    shares = np.minimum([_noise_share(x) for x in np.split(table[:4], cuts, axis=1)], most)
    squares = np.array([x @ x for x in np.split(errors, cuts)])
    return np.column_stack([np.diff(np.r_[0, cuts, len(errors)]), squares, squares * shares])


def _noise_share(table: np.ndarray) -> float:
    """Return the share of the first row that the others do not explain, chance apart."""
    count = table.shape[1]
    if (spare := count - _BEYOND_CHANCE * len(table)) <= 0 or not np.ptp(table[0]):
        return 1.0
    table = table - table.mean(axis=1, keepdims=True)
    gram = table @ table.T
    explained = np.sum((whitener(gram[None, 1:, 1:])[0] @ gram[1:, 0]) ** 2) / gram[0, 0]
    return float(np.clip((1 - explained) * count / spare, 0, 1))


def of_size(level: float) -> list[Doubt]:
    """Say whether so much is left that a fault could hide in it."""
    if _HIDDEN * level <= POOR:
        return []
    message = (
        f"Poor fit: the residual is {level:.1%}. It looks like noise, but modes or distortion may "
        "hide in so much of it. Use a larger input, or longer records."
    )
    return [Doubt("poor-fit", message)]


def of_memory(fit: RecordFit) -> list[Doubt]:
    """Say whether the model remembers more than the records show."""
    signals = fit.objective.excitation.signals
    time_constant = signals.dt / fit.sections.split().decay.min()
    duration = signals.dt * signals.total_duration
    if time_constant <= _LONGEST_MEMORY * duration or fit.is_exact:
        return []
    message = (
        f"The slowest time constant, {time_constant:.3g} s, exceeds the length of the records, "
        f"{duration:.3g} s. So the model acts as an integrator there, and its steady state is "
        "not known."
    )
    return [Doubt("slow-mode", message)]


def of_drift(fit: RecordFit) -> list[Doubt]:
    """Say whether a drift leaves the level of the output open."""
    slow = np.zeros(len(fit.mean_squares))
    for errors, known in zip(fit.solution.errors, fit.objective.known, strict=True):
        lines = fft.dct(np.where(known, errors, 0), norm="ortho")[:, : 2 * DRIFT_CYCLES + 1]
        slow += np.sum(lines**2, axis=1) / fit.objective.counts
    size = np.sqrt(np.max(slow * (slow > _DRIFT_SHARE * fit.mean_squares)))
    if size <= POOR:
        return []
    message = (
        f"The residual wanders by {size:.0%} of the output's deviation, in two cycles or fewer. "
        "The model leaves that drift out, so its offset and its slowest response are uncertain."
    )
    return [Doubt("drift", message)]


def of_count(fit: RecordFit) -> list[Doubt]:
    """Say whether there are too few samples for the model, or for its error bars."""
    count, needed = fit.objective.n_values, fit.objective.n_parameters(fit.order)
    is_scarce = count < _FOR_A_MODEL * needed
    if fit.is_exact or not (is_scarce or count < min(_FOR_ERROR_BARS * needed, needed + _AMPLE)):
        return []
    message = (
        f"{count:.0f} output samples are too few for the {needed:.0f} parameters of a model of "
        f"order {fit.order}, and its error bars will be too narrow. Use longer records."
    )
    return [Doubt("too-few-samples", message)]
