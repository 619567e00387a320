"""Fits to input/output records at default settings, beside N4SID and published figures.

N4SID is SIPPY's, on standardised signals: pip install ".[benchmarks]". Each side runs once, in
this process, and times are CPU seconds. The error is the RMS error of the simulated test output
over its standard deviation, averaged over the outputs, unless a line says RMSE.

Usage: python benchmarks/records.py [CASE ...]
"""

import resource
import time

import numpy as np
from _common import outside_file, run_cases
from scipy import io, optimize, signal
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

import lqoid
from lqoid.datasets import make_random_system


def fit(records, r=None):
    """Return the fitted estimator, and a line on it."""
    start = time.process_time()
    model = lqoid.QuadBTEstimator(r).fit(records)
    codes = " ".join(message.rpartition(" ")[2] for message in model.warnings_)
    kind = "quadratic" if model.rom_.M.any() else "linear"
    seconds, stated = time.process_time() - start, model.expected_error_
    return model, f"{model.r_} states, {kind}, expects {stated:.2%}, {seconds:.1f} s {codes}"


def rms(values):
    return float(np.sqrt(np.mean(np.asarray(values) ** 2)))


def error(predicted, y):
    y = y.reshape(len(y), -1)
    return np.mean(np.sqrt(np.mean((predicted.reshape(y.shape) - y) ** 2, axis=0)) / y.std(axis=0))


def n4sid(u, y, r, horizon):
    """Return the function that simulates N4SID's model, and a line on it."""
    from sippy_unipi import system_identification

    start = time.process_time()
    # On more threads its CPU time would only be higher.
    with threadpool_limits(1):
        found = system_identification(
            ((y - y.mean(0)) / y.std(0)).T,
            ((u - u.mean(0)) / u.std(0)).T,
            "N4SID",
            SS_f=horizon,
            SS_fixed_order=r,
            SS_D_required=True,
        )
    line = f"{r} states, {time.process_time() - start:.1f} s"

    def simulate(new):
        system = (found.A, found.B, found.C, found.D, 1)
        return signal.dlsim(system, (new - u.mean(0)) / u.std(0))[1] * y.std(0) + y.mean(0)

    return simulate, line


def compare(records, u, y, dt, test_error, orders, peer):
    simulate, line = n4sid(u, y, *peer)
    print(f"  N4SID, horizon {peer[1]}: error {test_error(simulate):.2%}, {line}")
    for r in orders:
        model, line = fit(records, r)
        found = test_error(lambda new: model.predict(new, dt * np.arange(len(new))))  # noqa: B023
        print(f"  r = {r}: error {found:.2%}, {line}", flush=True)


def mirror():
    """Published: 5.63% for a linear model of order 28, and 4.19% for a neural one."""
    u, y = (np.load(outside_file(f"mirror/{x}_300mV_train.npy")).mean(axis=3) for x in "uy")
    new, measured = (np.load(outside_file(f"mirror/{x}_300mV_test.npy")) for x in "uy")
    new, measured = (np.moveaxis(x.reshape(8192, 3, -1), 2, 0) for x in (new, measured))

    def test_error(simulate):
        predicted = [simulate(np.vstack([period[-1000:], period]))[1000:] for period in new]
        return error(np.vstack(predicted), np.vstack(measured))

    u, y = (np.moveaxis(x, 2, 0).astype(float) for x in (u, y))
    records = [lqoid.from_records(*pair, dt=1 / 6400) for pair in zip(u, y, strict=True)]
    compare(records, np.vstack(u), np.vstack(y), 1 / 6400, test_error, (28, None), (28, 40))


def on_last_rows(name, m, split, dt, orders, peer):
    u, y = np.hsplit(io.loadmat(outside_file(f"{name}.mat"))[name], [m])
    records = lqoid.from_records(u[:split], y[:split], dt=dt)

    def test_error(simulate):
        return error(simulate(u)[split:], y[split:])

    compare(records, u[:split], y[:split], dt, test_error, orders, peer)


def frame():
    on_last_rows("flexible_structure_dat", 2, 6000, 1 / 1024, (20, None), (20, 20))


def evaporator():
    """Its drift makes the error depend much on the split, so there are several."""
    for split in (4000, 3000, 3500, 4500, 5000):
        print(f"  trained on {split} rows")
        on_last_rows("evaporator_dat", 3, split, 1.0, (None,), (6, 20))


def heaters():
    """Two step tests from cold, in rooms of different warmth: the mean error does not count."""
    runs = [np.loadtxt(outside_file(f"heaters_{k}.csv"), delimiter=",", skiprows=1) for k in (1, 2)]
    runs = [(x[:, 1:3], x[:, 3:5], round(np.median(np.diff(x[:, 0])))) for x in runs]
    for number, (u, y, dt) in enumerate(runs, 1):
        model, line = fit(lqoid.from_records(u, y, dt=dt))
        errors = [(model.predict(u, dt * np.arange(len(u))) - y, y) for u, y, dt in runs]
        shown = ", ".join(f"{np.mean(e.std(0) / y.std(0)):.1%}" for e, y in errors)
        print(f"  fitted to run {number}: errors on the two runs {shown}; {line}")


def amplifier():
    def load(part):
        u, z = (
            np.loadtxt(outside_file(f"amplifier/{part}_{x}.csv"), delimiter=",", skiprows=1)
            for x in ("input", "output")
        )
        return lqoid.from_records(u, np.sum(z**2, axis=1), dt=1 / 800e6)

    (model, line), test = fit(load("train")), load("test")
    print(f"  error {error(model.predict(test).values[50:], test['y'].values[50:]):.2%}, {line}")


def restarted(system, records, n_given):
    """Simulate from the state that the first outputs suggest, sought from the steady state."""
    u, y, t = (records[name].values for name in ("u", "y", "time"))
    steady = -np.linalg.solve(system.A, system.B[:, 0] * u[:n_given].mean())
    spread = np.linalg.cholesky(system.controllability_gramian() * u.var() * (t[1] - t[0]))

    def misfit(shift):
        head = system.simulate(u[:n_given], t[:n_given], x0=steady + spread @ shift)
        return np.r_[(head - y[:n_given]) / 0.1, shift / 2]

    shift = optimize.least_squares(misfit, np.zeros(system.n_states)).x
    return system.simulate(u, t, x0=steady + spread @ shift)


def drives():
    for u, y in (("u11", "z11"), ("u12", "z12")):
        records = lqoid.read_data(outside_file("DATAUNIF.csv"), u=u, y=y, fs=50)
        train, test = records.isel(time=slice(400)), records.isel(time=slice(400, None))
        model, line = fit(train, 4)
        found = rms((model.predict(records) - records["y"])[410:])
        print(f"  {u}, r = 4, simulated from sample 0: RMSE {found:.4f}, {line}")
        search = GridSearchCV(lqoid.QuadBTEstimator(), {"r": range(2, 7)}).fit(train)
        system = search.best_estimator_.rom_
        found = rms((restarted(system, test, 10) - test["y"].values)[10:])
        print(f"  {u}, r = {system.n_states} by search, restarted at 400: RMSE {found:.4f}")


def wiener_hammerstein():
    path = outside_file("WienerHammerBenchmark.csv")
    records = lqoid.read_data(path, u="uBenchMark", y="yBenchMark", fs=51200)
    model, line = fit(records.isel(time=slice(5200, 105200)), 10)
    test = records.isel(time=slice(105200, 184000))
    print(f"  r = 10: RMSE {1000 * rms((model.predict(test) - test['y'])[50:]):.2f} mV, {line}")


def wiener():
    """A synthetic Wiener system at 20 dB."""
    rng = np.random.default_rng(0)
    u = rng.standard_normal((2, 20_000))
    z = signal.lfilter(*signal.cheby1(3, 1, 0.2), u, axis=1)
    y = z + 0.8 * z**2
    noisy = y[0] + 0.1 * y[0].std() * rng.standard_normal(y.shape[1])
    model, line = fit(lqoid.from_records(u[0], noisy, dt=1), 4)
    print(f"  error {error(model.predict(u[1], np.arange(20_000.0)), y[1]):.3%}, {line}")


def linear():
    """A synthetic linear system at 20 dB."""
    rng, (b, a) = np.random.default_rng(0), signal.cheby1(4, 1, 0.2)
    u = rng.standard_normal((2, 5000))
    y = signal.lfilter(b, a, u, axis=1)
    noisy = y[0] + 0.1 * y[0].std() * rng.standard_normal(y.shape[1])
    model, line = fit(lqoid.from_records(u[0], noisy, dt=1), 4)
    print(f"  error {error(model.predict(u[1], np.arange(5000.0)), y[1]):.3%}, {line}")

    def output(parameters, inputs):
        return signal.lfilter(parameters[:5], np.r_[1, parameters[5:9]], inputs) + parameters[9]

    best = optimize.least_squares(lambda x: output(x, u[0]) - noisy, np.r_[b, a[1:], 0]).x
    print(f"  least squares from the true system: {error(output(best, u[1]), y[1]):.3%}")


def growth():
    """Synthetic records of more samples, and of more outputs. Run it alone for the memory."""
    rng = np.random.default_rng(0)
    for steps, p in ((100_000, 1), (1_000_000, 1), (5000, 10), (5000, 100)):
        system = make_random_system(6, 1, p, random_state=0)
        system = system if p == 1 else system.replace(M=None)
        t, u = 0.2 * np.arange(steps), rng.standard_normal(steps)
        y = system.simulate(u, t)
        _, line = fit(lqoid.from_records(u, y + 0.05 * y.std(0) * rng.standard_normal(y.shape), t))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"  {steps:,} samples, {p} output(s): {line}; the process has held {peak:.2f} GB")


if __name__ == "__main__":
    run_cases(
        mirror,
        frame,
        evaporator,
        heaters,
        amplifier,
        drives,
        wiener_hammerstein,
        wiener,
        linear,
        growth,
    )
