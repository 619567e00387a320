"""Fit 200 synthetic systems at many noise levels and orders, beside balanced truncation."""

import sys
import warnings

import numpy as np
from scipy import linalg

import lqoid

KINDS = ("stiff", "lightly damped", "MIMO", "non-normal")
NOISE_LEVELS = (0.0, 1e-4, 1e-3, 1e-2, 5e-2)
# A fit with a larger relative H2 error must have warned.
POOR = 0.1


def make_system(kind, rng):
    n_pairs = int(rng.integers(2, 8))
    m, p = (int(rng.integers(2, 4)), int(rng.integers(1, 4))) if kind == "MIMO" else (1, 1)
    size = 10 ** rng.uniform(*((-2, 3) if kind == "stiff" else (-0.5, 1)), n_pairs)
    damping = 10 ** rng.uniform(*((-2.3, -1.3) if kind == "lightly damped" else (-1, 0.4)), n_pairs)
    A = linalg.block_diag(
        *[w * np.array([[0, 1], [-1, -2 * z]]) for w, z in zip(size, damping, strict=True)]
    )
    n = len(A)
    if kind == "non-normal":
        A += 2 * np.triu(rng.standard_normal((n, n)), 2)
    B = rng.standard_normal((n, m)) * np.sqrt(np.repeat(size, 2))[:, None]
    return lqoid.LQOSystem(A, B, rng.standard_normal((p, n)), rng.standard_normal((p, n, n)) / n)


def make_case(seed):
    rng = np.random.default_rng(seed)
    kind, noise = KINDS[seed % 4], NOISE_LEVELS[seed // 4 % 5]
    system = make_system(kind, rng)
    fastest, slowest = np.abs(system.poles).max(), -system.poles.real.max()
    layout = rng.choice(["frequency", "time table", "time grid"], p=[0.5, 0.25, 0.25])
    if layout == "frequency":
        band = np.geomspace(np.abs(system.poles).min() / 30, 30 * fastest, 120)
        data = lqoid.sample_frequency(system, band)
    elif layout == "time table" or kind == "stiff":
        data = lqoid.sample_time(system, np.geomspace(0.02 / fastest, 3 / slowest, 50))
    else:
        step = min(1 / fastest, 6 / slowest / 200)
        data = lqoid.sample_time(system, step * np.arange(200), False, sums=False)
    if noise:
        how = rng.choice(["relative", "absolute"])
        data = lqoid.datasets.add_noise(data, noise, kind=str(how), random_state=seed)
    r = max(1, round(system.n_states * rng.choice([0.3, 0.6, 1.0, 1.6])))
    return kind, noise, system, data, r


def run(seed):
    kind, noise, system, data, r = make_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lqoid.LQOWarning)
        model = lqoid.QuadBTEstimator(r=r).fit(data)
        plain = lqoid.QuadBTEstimator(r=r, refine=None).fit(data)
    size = system.h2_norm()
    rank = np.count_nonzero((values := system.hankel_singular_values()) > 1e-13 * values[0])
    return {
        "kind": kind,
        "noise": noise,
        "sound": model.rom_.is_stable and np.isfinite(model.score(data)),
        "error": (system - model.rom_).h2_norm() / size,
        "bt": (system - system.balanced_truncation(min(r, rank))).h2_norm() / size,
        "warned": any("capped" not in message for message in model.warnings_),
        "behind": plain.score(data) - model.score(data),
    }


def main(count=200):
    rows = [run(seed) for seed in range(count)]
    poor = [row for row in rows if row["error"] > POOR]
    good = [row for row in rows if row["error"] < POOR / 10]
    print(f"stable and finite: {sum(row['sound'] for row in rows)} of {count}")
    print(f"poor fits that warned: {sum(row['warned'] for row in poor)} of {len(poor)}")
    print(f"fits within 1% that warned: {sum(row['warned'] for row in good)} of {len(good)}")
    print(f"largest lead of refine=None in the score: {max(row['behind'] for row in rows):.1e}")
    print("H2 error over max(BT's error, noise, 1e-8): 10%, median, 90%, worst")
    for key, groups in (("noise", NOISE_LEVELS), ("kind", KINDS)):
        for group in groups:
            ratios = [r["error"] / max(r["bt"], r["noise"], 1e-8) for r in rows if r[key] == group]
            spread = np.quantile(ratios, [0.1, 0.5, 0.9, 1])
            print(f"  {key} {group!s:15}", *(f"{value:8.2g}" for value in spread))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
