"""Fit many synthetic systems, and count the failures and the warnings.

Usage: python benchmarks/robustness.py [CASE ...] [--first-seed=12000]

Develop on other seeds than the default ones, so that those stay fresh.
"""

import sys
import warnings

import _experiments
import _imperfect
import _record_cases
import numpy as np
from _common import run_cases
from _imperfect import IMPERFECTIONS, KINDS, make_system
from sklearn.pipeline import make_pipeline
from sklearn.utils.parallel import Parallel, delayed

import lqoid
from lqoid.metrics import kernel_error

FIRST_SEED = int(next((x[13:] for x in sys.argv if x.startswith("--first-seed=")), 12000))
sys.argv = [x for x in sys.argv if not x.startswith("--first-seed=")]

NOISE_LEVELS = (0.0, 1e-4, 1e-3, 1e-2, 5e-2)
# A fit with a larger relative error must have warned, and one within the second should not.
POOR, GOOD = 0.1, 0.01


def fit(data, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lqoid.LQOWarning)
        return lqoid.QuadBTEstimator(**settings).fit(data)


def doubts(model):
    """A capped order says that the model is smaller than asked for, not that it is doubtful."""
    return [message for message in model.warnings_ if not message.endswith("[order-capped]")]


def each(function, seeds):
    return Parallel(n_jobs=-1)(delayed(function)(FIRST_SEED + seed) for seed in seeds)


def report_warnings(rows):
    poor = [row for row in rows if row["error"] > POOR]
    good = [row for row in rows if row["error"] < GOOD]
    print(f"stable and finite: {sum(row['sound'] for row in rows)} of {len(rows)}")
    print(f"poor fits that warned: {sum(bool(row['doubts']) for row in poor)} of {len(poor)}")
    print(f"fits within 1% that warned: {sum(bool(row['doubts']) for row in good)} of {len(good)}")


def report_spread(label, values):
    print(f"  {label:24}", *(f"{x:8.2g}" for x in np.quantile(values, [0.1, 0.5, 0.9, 1])))


def report_by_imperfection(rows, names):
    print("with r=None, error over the noise level: 10%, median, 90%, worst")
    for name in names:
        chosen = [row for row in rows if row["is_chosen"] and name in row["imperfections"]]
        report_spread(name, [row["error"] / row["noise"] for row in chosen])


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


def run_ideal(seed):
    kind, noise, system, data, r = make_case(seed)
    model, size = fit(data, r=r), system.h2_norm()
    rank = np.count_nonzero((values := system.hankel_singular_values()) > 1e-13 * values[0])
    return {
        "kind": kind,
        "noise": noise,
        "sound": model.rom_.is_stable and np.isfinite(model.score(data)),
        "error": (system - model.rom_).h2_norm() / size,
        "bt": (system - system.balanced_truncation(min(r, rank))).h2_norm() / size,
        "doubts": doubts(model),
    }


def ideal():
    """200 systems with white noise alone, beside balanced truncation."""
    rows = each(run_ideal, range(200))
    report_warnings(rows)
    print("H2 error over max(BT's error, noise, 1e-8): 10%, median, 90%, worst")
    for key, groups in (("noise", NOISE_LEVELS), ("kind", KINDS)):
        for group in groups:
            ratios = [r["error"] / max(r["bt"], r["noise"], 1e-8) for r in rows if r[key] == group]
            report_spread(f"{key} {group}", ratios)


def run_imperfect(seed):
    case = _imperfect.make_case(seed)
    share = (None, None, None, 0.4, 1.0, 2.0)[seed // 4 % 6]
    model = fit(case.data, r=share and round(share * case.order))
    return {
        "imperfections": case.imperfections,
        "noise": case.noise,
        "is_chosen": share is None,
        "sound": model.rom_.is_stable and np.isfinite(model.score(case.data)),
        "error": kernel_error(model, case.truth),
        "doubts": doubts(model),
    }


def imperfect():
    """1,000 systems with the imperfections of measurements, judged on the true response."""
    rows = each(run_imperfect, range(1000))
    report_warnings(rows)
    report_by_imperfection(rows, IMPERFECTIONS)


def run_orders(seed):
    case = _imperfect.make_case(seed)
    orders = [None, *(round(share * case.order) for share in (0.5, 1, 1.5, 3))]
    models = [fit(case.data, r=r) for r in orders]
    errors = [kernel_error(m, case.truth, weighting=models[0].weighting_) for m in models]
    # Held-out samples carry their own noise.
    chosen, *fixed = np.hypot(errors, case.noise)
    return chosen / min(fixed), max(fixed / np.minimum.accumulate(fixed))


def orders():
    """60 of those systems at five orders each."""
    chosen, higher = np.transpose(each(run_orders, range(60)))
    print("held-out error: 10%, median, 90%, worst")
    report_spread("r=None over the best r", chosen)
    report_spread("an r over any lower r", higher)


def run_records(seed):
    case = _record_cases.make_case(seed)
    return judge(case, (0, 0, 0, case.order // 2, case.order, 2 * case.order)[seed % 6] or None)


def run_experiment(seed):
    return judge(_experiments.make_case(seed), None)


def judge(case, r):
    delay = "auto" if "dead time" in case.imperfections else None
    model = make_pipeline(lqoid.QuadBTEstimator(r, delay=delay))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lqoid.LQOWarning)
        found = model.fit(case.records)[-1]
    return {
        "imperfections": case.imperfections,
        "noise": case.noise,
        "is_chosen": r is None,
        "sound": found.rom_.is_stable and np.isfinite(model.score(case.records)),
        "error": case.error(model),
        "doubts": [str(w.message) for w in caught if "[order-capped]" not in str(w.message)],
        "false_m": case.is_linear and found.rom_.M.any(),
        "spare_states": found.r_ - case.order,
    }


def records():
    """200 problems on records with the imperfections of plant data, judged on a new input."""
    report_records(each(run_records, range(200)), _record_cases.IMPERFECTIONS)


def experiments():
    """180 ordinary tests with white noise, at default settings, judged on a new input."""
    names = [experiment.__name__ for experiment in _experiments.EXPERIMENTS]
    report_records(each(run_experiment, range(180)), names)


def report_records(rows, names):
    report_warnings(rows)
    print(f"linear systems that got an M: {sum(row['false_m'] for row in rows)}")
    spare = [row["spare_states"] > 0 for row in rows if row["is_chosen"]]
    print(f"with r=None, more states than the system has: {sum(spare)} of {len(spare)}")
    report_by_imperfection(rows, names)


if __name__ == "__main__":
    run_cases(ideal, imperfect, orders, records, experiments)
