"""Synthetic kernels with the imperfections of measurements."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

import lqoid

KINDS = ("stiff", "lightly damped", "MIMO", "non-normal")
IMPERFECTIONS = ("weak modes", "lag", "trend", "uneven channels", "uneven noise", "bad samples")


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


@dataclass
class Case:
    """Noisy samples, and true ones midway between them; in time, for twice the horizon."""

    name: str
    imperfections: list
    order: int
    noise: float
    data: object
    truth: object


def make_case(seed):
    rng = np.random.default_rng([1, seed])
    kind, noise = KINDS[seed % 4], 10 ** rng.uniform(-4, -1.5)
    system = make_system(kind, rng)
    has = {name: rng.random() < 0.4 for name in IMPERFECTIONS}
    quadratic = rng.random() < 0.25
    layout = rng.choice(["log band", "even band", "time grid"]) if kind != "stiff" else "log band"
    has["trend"] &= layout != "time grid" and not quadratic
    if has["weak modes"]:
        system = _with_weak_modes(system, rng)
    if has["uneven channels"]:
        extra = rng.standard_normal((2, system.n_states))
        gains = 10 ** np.append(0, rng.uniform(-4, 0, system.n_outputs + 1))
        M = np.concatenate([system.M, 0 * system.M[[0, 0]]]) * gains[:, None, None]
        system = lqoid.LQOSystem(
            system.A, system.B, np.vstack([system.C, extra]) * gains[:, None], M
        )

    sizes, count = np.abs(system.poles), 80 if quadratic else int(rng.choice([100, 300, 1000]))
    if layout == "time grid":
        step = min(1 / sizes.max(), 6 / -system.poles.real.max() / count)
        points, held_out = step * np.arange(count), step * (0.5 + np.arange(2 * count))
        kernels = _in_time(system, step * rng.integers(1, 11) * has["lag"], quadratic)
    else:
        if layout == "log band":
            fine = np.geomspace(sizes.min() / 30, 30 * sizes.max(), 2 * count - 1)
        else:
            fine = np.arange(2, 2 * count + 1) * rng.uniform(0.6, 1.5) * sizes.max() / count
        points, held_out = fine[::2], fine[1::2]
        lag = rng.uniform(1, 10) / points[-1] * has["lag"]
        power = rng.choice([-2, -1, -0.5, 1]) * has["trend"]
        kernels = _in_frequency(system, points, lag, power, quadratic)
    data = kernels(points)
    for name in data.data_vars:
        data[name] = data[name].copy(data=_measured(data[name], noise, has, rng))
    name = f"{kind}, {layout} of {count}{', h2' * quadratic}"
    return Case(name, [k for k in has if has[k]], system.n_states, noise, data, kernels(held_out))


def _with_weak_modes(system, rng):
    count, sizes = int(rng.integers(1, 5)), np.abs(system.poles)
    centres = np.exp(rng.uniform(np.log(sizes.min()), np.log(sizes.max()), count))
    weak = lqoid.LQOSystem(
        linalg.block_diag(*[w * np.array([[0, 1], [-1, -0.06]]) for w in centres]),
        rng.standard_normal((2 * count, system.n_inputs)),
        rng.standard_normal((system.n_outputs, 2 * count)),
    )
    gain = 10 ** rng.uniform(-3, -1.5) * system.h2_norm() / weak.h2_norm()
    return system - weak.replace(C=gain * weak.C)


def _in_time(system, lag, quadratic):
    def kernels(t):
        late, started = np.maximum(t - lag, 0), t > lag * (1 - 1e-9) - 1e-300
        h1 = system.h1(late) * started[:, None, None]
        h2 = system.h2(late, late) * np.outer(started, started)[:, :, None, None, None]
        return lqoid.from_time_kernels(t, h1, h2 if quadratic else None)

    return kernels


def _in_frequency(system, band, lag, power, quadratic):
    """A trend is as large as the response's peak at the edge of the band where it is largest."""
    peaks, edge = np.abs(system.H1(1j * band)).max(axis=0), band[0 if power < 0 else -1]

    def kernels(omega):
        s, both = 1j * omega, 1j * np.append(omega, -omega)
        h1 = system.H1(s) + bool(power) * peaks * (s[:, None, None] / edge) ** power
        h1 *= np.exp(-lag * s)[:, None, None]
        if not quadratic:
            return lqoid.from_transfer_functions(omega, h1)
        h2 = system.H2(s, both) * np.exp(-lag * np.add.outer(s, both))[:, :, None, None, None]
        return lqoid.from_transfer_functions(omega, h1, h2, omega2=both.imag)

    return kernels


def _measured(variable, level, has, rng):
    values = variable.values
    axes = tuple(k for k, dim in enumerate(variable.dims) if not dim.startswith(("in", "out")))
    typical = np.sqrt(np.mean(np.abs(values) ** 2, axis=axes, keepdims=True))
    deviations = level * (np.abs(values) if rng.random() < 0.5 else typical + 0 * values.real)
    if has["uneven noise"]:
        phase = np.linspace(0, rng.uniform(2, 8), values.shape[axes[0]]) + rng.uniform(0, 6)
        deviations *= np.expand_dims(5 ** np.sin(phase) / 2, [*{*range(values.ndim)} - {axes[0]}])
    noise = rng.standard_normal((2, *values.shape))
    values = values + deviations * (
        (noise[0] + 1j * noise[1]) / 2**0.5 if np.iscomplexobj(values) else noise[0]
    )
    for _ in range(rng.integers(1, 4) * has["bad samples"]):
        place = tuple(rng.integers(values.shape))
        values[place] += rng.choice([-1, 1]) * 10 ** rng.uniform(1.3, 3.5) * deviations[place]
    return values
