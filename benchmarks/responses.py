"""Measured and large synthetic responses, beside scikit-rf's vector fitting.

Each side runs once, in this process. Frequency responses train on their even lines, and the error
is the relative 2-norm on the odd ones.

Usage: python benchmarks/responses.py [CASE ...]
"""

import warnings
from functools import partial

import h5py
import numpy as np
import skrf
from _common import outside_file, peak_bytes, run_cases, timed

import lqoid


def relative(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def ours(f, h, r=None):
    """Return the model, its response over Hz, and the time of the fit."""
    data = lqoid.from_transfer_functions(f, h, units="Hz")
    seconds, model = timed(partial(lqoid.QuadBTEstimator(r=r).fit, data))
    return model, lambda f: model.rom_.H1(2j * np.pi * f), seconds


def theirs(f, h, n_real=0, n_pairs=None):
    """Return the same of vector fitting, with its number of poles in place of a model."""
    network = skrf.Network(frequency=skrf.Frequency.from_f(f, unit="Hz"), s=h)
    peer, ports = skrf.vectorFitting.VectorFitting(network), range(h.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, _ = timed(
            peer.auto_fit if n_pairs is None else partial(peer.vector_fit, n_real, n_pairs)
        )

    def response(f):
        return np.moveaxis([[peer.get_model_response(i, j, f) for j in ports] for i in ports], 2, 0)

    return peer.get_model_order(peer.poles), response, seconds


def compare(f, h, error, orders, *poles):
    count, response, seconds = theirs(f, h, *poles)
    print(f"  vector fitting, {count} poles: error {error(response):.5f}, {seconds:.2f} s")
    for r in orders:
        model, response, took = ours(f, h, r)
        wide = np.append(
            np.geomspace(f[0] / 1e3, 1e3 * f[-1], 2000), model.rom_.poles.imag / 2 / np.pi
        )
        gain = np.abs(response(wide)).max() / np.abs(h).max()
        codes = [message.rpartition(" ")[2] for message in model.warnings_]
        print(
            f"  r = {r}: {model.r_} states, error {error(response):.5f}, {took:.2f} s "
            f"({took / seconds:.2f}x), peak gain {gain:.1f}x the largest sample", *codes,
        )  # fmt: skip


def on_odd_lines(f, h, orders, *poles):
    compare(f[::2], h[::2], lambda response: relative(response(f[1::2]), h[1::2]), orders, *poles)


def touchstone(name):
    network = skrf.Network(str(outside_file(name)))
    return network.f, network.s


def mirror_response():
    u, y = (np.load(outside_file(f"mirror/{name}_300mV_train.npy")).mean(axis=3) for name in "uy")
    U, Y = (np.fft.rfft(x, axis=0)[1:3840] for x in (u, y))
    h = np.mean([Y[..., k : k + 3] @ np.linalg.inv(U[..., k : k + 3]) for k in (0, 3)], axis=0)
    return np.fft.rfftfreq(8192, 1 / 6400)[1:3840], h


def mirror():
    """All lines; the error is that on the test records, in their periodic steady state."""
    u, y = (np.load(outside_file(f"mirror/{name}_300mV_test.npy")) for name in "uy")

    def error(response):
        h = response(np.fft.rfftfreq(8192, 1 / 6400))
        predicted = np.fft.irfft(np.einsum("fpm,fm...->fp...", h, np.fft.rfft(u, axis=0)), axis=0)
        return np.mean(
            np.sqrt(np.mean((predicted - y) ** 2, axis=(0, 2, 3))) / y.std(axis=(0, 2, 3))
        )

    compare(*mirror_response(), error, (28, 84, None), 0, 14)


def microstrip():
    on_odd_lines(*touchstone("P1-MSL_Stepped_140-P2.s2p"), (None, 120), 0, 30)


def analyser():
    on_odd_lines(*touchstone("Agilent_E5071B.s4p"), (None, 244))


def battery():
    f, real, imaginary = np.loadtxt(outside_file("battery_impedance.csv"), delimiter=",").T
    on_odd_lines(f, (real + 1j * imaginary)[:, None, None], (6, None), 6, 0)


def ring_slot():
    for r in (3, 4, 6, 8):
        on_odd_lines(*touchstone("ring_slot_measured.s1p"), [r], r % 2, r // 2)


def transmitter():
    """Two ports, so vector fitting has twice as many states as poles; both counts are matched."""
    f, h = touchstone("190ghz_tx_measured.S2P")
    for r in (10, 16, 22, 30):
        on_odd_lines(f, h, [], r // 2 % 2, r // 4)
        on_odd_lines(f, h, [r], 0, r // 2)


def ears():
    with h5py.File(outside_file("mit_kemar_normal_pinna.sofa")) as file:
        h = file["Data.IR"][266].T[:, :, None]
    t = np.arange(len(h)) / 44100
    seconds, model = timed(partial(lqoid.QuadBTEstimator().fit, lqoid.from_time_kernels(t, h)))
    print(f"  {model.r_} states, fit error {relative(model.rom_.h1(t), h):.4f}, {seconds:.2f} s")


def modal(n_outputs, n_inputs, order, n_lines, noise):
    """Return synthetic resonances of 1% damping: the lines, the noisy and the true response."""
    rng, f = np.random.default_rng(0), np.linspace(1, 100, n_lines)
    s, w = 1j * f[:, None], np.linspace(4, 96, order // 2) + rng.uniform(-1, 1, order // 2)
    shapes = (rng.standard_normal((order // 2, count)) for count in (n_outputs, n_inputs))
    h = np.einsum("kn,np,nm->kpm", 0.02 * w * s / (s * s + 0.02 * w * s + w * w), *shapes)
    return f, h + noise * h.std() * rng.standard_normal((*h.shape, 2)) @ [1, 1j] / 2**0.5, h


def many_ports():
    f, noisy, h = modal(16, 16, 40, 401, 1e-3)
    compare(f, noisy, lambda response: relative(response(f), h), [None])


def many_outputs():
    for n_outputs, n_lines in ((4, 1600), (196, 1600), (784, 1600), (4, 16000)):
        f, noisy, h = modal(n_outputs, 1, 60, n_lines, 0.03)
        _, response, seconds = ours(f, noisy, 60)
        error = relative(response(f), h)
        print(f"  {n_outputs} outputs, {n_lines} lines: error {error:.5f}, {seconds:.2f} s")


def many_states():
    """Synthetic systems of 420 states under 0.1% noise, at the default order."""
    rng, count = np.random.default_rng(0), 210
    w = np.linspace(1, 100, count) + rng.uniform(-0.1, 0.1, count)
    A = np.kron(np.diag(w), [[0, 1], [-1, 0]]) - 0.1 * np.eye(2 * count)
    B, C = 1 + rng.random((2, 2 * count))
    linear = lqoid.LQOSystem(A, B, C)
    for name, data in (
        ("h1, 2,000 lines", lqoid.sample_frequency(linear, np.linspace(0.05, 110, 2000))),
        ("h1, 3,000 times", lqoid.sample_time(linear, 0.02 * np.arange(3000), False, sums=False)),
        (
            "h2, 700 lines",
            lqoid.sample_frequency(
                linear.replace(C=None, M=np.eye(len(A))), np.linspace(0.1, 110, 700)
            ),
        ),
    ):
        noisy = lqoid.datasets.add_noise(data, 1e-3, kind="absolute", random_state=0)
        seconds, model = timed(partial(lqoid.QuadBTEstimator().fit, noisy))
        error = lqoid.metrics.kernel_error(model, data)
        print(f"  {name}: {model.r_} states, error {error:.1e}, {seconds:.0f} s")


def memory():
    for name, (f, h), r in (
        ("mirror", mirror_response(), 84),
        ("microstrip", [x[::2] for x in touchstone("P1-MSL_Stepped_140-P2.s2p")], None),
        ("analyser", [x[::2] for x in touchstone("Agilent_E5071B.s4p")], 244),
        ("16 ports", modal(16, 16, 40, 401, 1e-3)[:2], None),
        ("196 outputs", modal(196, 1, 60, 1600, 0.03)[:2], 60),
    ):
        print(f"  {name}: {peak_bytes(partial(ours, f, h, r))[0] / 1e9:.2f} GB")


if __name__ == "__main__":
    run_cases(
        mirror, microstrip, analyser, battery, ring_slot, transmitter, ears,
        many_ports, many_outputs, many_states, memory,
    )  # fmt: skip
