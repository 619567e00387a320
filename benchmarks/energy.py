"""Models of mean-square outputs: a finite-element plate, a measured mirror, a synthetic scan.

Each side runs once, in this process, and times are CPU times. `large_plate` takes some minutes.

Usage: python benchmarks/energy.py [CASE ...]
"""

import resource
import runpy
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from _common import outside_file, peak_bytes, run_cases
from responses import modal, theirs
from scipy import linalg, sparse
from sklearn.pipeline import make_pipeline

import lqoid

EXAMPLES = Path(__file__).parents[1] / "examples"
BAND = 2 * np.pi * np.array([1.0, 250.0])


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def cpu_timed(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def rms_of(solutions, W):
    return np.sqrt([np.vdot(q, W @ q).real / 2 for q in solutions])


def errors(curve, truth):
    gap = np.abs(curve - truth)
    return f"RMS error at most {np.max(gap / truth):.1e}, L1 {gap.sum() / truth.sum():.1e}"


def leading_vectors(snapshots, count, metric):
    """Return the proper orthogonal decomposition of complex columns, in an inner product."""
    basis, triangle = linalg.qr(np.hstack([snapshots.real, snapshots.imag]), mode="economic")
    root = linalg.cholesky(basis.T @ (metric @ basis))
    return basis @ linalg.solve(root, linalg.svd(root @ triangle)[0][:, :count])


def galerkin(plate, omega, snapshots, r, probes):
    """Yield the RMS curves of projections with r states, which need the plate's matrices."""
    (K, D, M), W, force = plate.pencil, plate.M[0], plate.B.toarray()[:, 0]
    n, states = len(force), np.vstack([snapshots, 1j * omega * snapshots])
    identity = sparse.identity(n)
    for name, first in (("first order", identity), ("first order, energy form", K)):
        E, A = sparse.block_diag([first, M]), sparse.bmat([[None, first], [-K, -D]])
        V = leading_vectors(states, r, sparse.identity(2 * n) if first is identity else E)
        E, A, b = V.T @ (E @ V), V.T @ (A @ V), V[n:].T @ force
        reduced = [np.linalg.solve(1j * w * E - A, b) for w in probes]
        yield name, rms_of(reduced, V[:n].T @ (W @ V[:n]))
    V = leading_vectors(snapshots, r // 2, M)
    K, D, M, W = (V.T @ (X @ V) for X in (K, D, M, W))
    reduced = [np.linalg.solve(K + 1j * w * D - w * w * M, V.T @ force) for w in probes]
    yield "second order", rms_of(reduced, W)


def plate():
    plate = example("plate")["assemble_plate"](50)
    probes, even = np.linspace(*BAND, 501)[1::2], np.linspace(*BAND, 60)
    truth = rms_of((plate.solve(1j * w) for w in probes), plate.M[0])
    solve = mock.Mock(side_effect=plate.solve)
    adaptive = lqoid.sample_adaptively(solve, BAND, weights=plate.M[0])
    for name, data in (
        (f"black box, {solve.call_count} solves", adaptive),
        ("60 even frequencies", lqoid.sample_frequency(plate, even)),
    ):
        print(f"  {plate.n_unknowns:,} unknowns, {name}")
        for r in (None, 50):
            seconds, model = cpu_timed(partial(lqoid.QuadBTEstimator(r=r).fit, data))
            curve = np.sqrt(model.rom_.mean_under_sine(probes))
            print(f"    r = {r}: {model.r_} states, {errors(curve, truth)}, {seconds:.1f} s")
        omega = data["omega"].values
        snapshots = np.hstack([plate.solve(1j * w) for w in omega])
        for kind, curve in galerkin(plate, omega, snapshots, 50, probes):
            print(f"    Galerkin on those snapshots, 50 states, {kind}: {errors(curve, truth)}")


def large_plate():
    """The solves are timed inside the run, so both figures share its conditions."""
    assembled, solving = example("plate")["assemble_plate"](160), []
    solve = lqoid.SparseSystem.solve

    def timed_solve(system, s):
        seconds, solution = cpu_timed(partial(solve, system, s))
        solving.append(seconds)
        return solution

    def work():
        K, D, M = assembled.pencil
        plate = lqoid.SparseSystem.second_order(M, D, K, assembled.B, M=assembled.M)
        return lqoid.QuadBTEstimator().fit(lqoid.sample_adaptively(plate, BAND))

    with mock.patch.object(lqoid.SparseSystem, "solve", timed_solve):
        seconds, model = cpu_timed(work)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    probes = np.random.default_rng(0).uniform(*BAND, 5)
    truth = rms_of((assembled.solve(1j * w) for w in probes), assembled.M[0])
    print(
        f"  {assembled.n_unknowns:,} unknowns: {len(solving)} solves, {sum(solving):.0f} s; to the "
        f"model of {model.r_} states, {seconds:.0f} s ({seconds / sum(solving):.2f}x); "
        f"{resident:.2f} GB resident with the assembly; at 5 other frequencies, "
        + errors(np.sqrt(model.rom_.mean_under_sine(probes)), truth)
    )


def mean_square_fit(data, r):
    return make_pipeline(lqoid.QuadraticOutput(), lqoid.QuadBTEstimator(r=r)).fit(data)[-1]


def mirror():
    script, folder = example("mirror"), outside_file("mirror/u_300mV_test.npy").parent
    data = script["measured_response"](folder)
    f, h = data["omega"].values, data["h1"].values
    peer_seconds, (_, response, _) = cpu_timed(partial(theirs, f, h, 0, 14))
    u, z = script["load"](folder, "test")
    lines = response(np.fft.rfftfreq(len(u), 1 / 6400))
    peer = np.fft.irfft(np.einsum("fpm,fm...->fp...", lines, np.fft.rfft(u, axis=0)), axis=0)
    peer, measured = np.mean(peer**2, axis=1), np.mean(z**2, axis=1)
    error = np.sqrt(np.mean((peer - measured) ** 2)) / measured.std()
    print(f"  vector fitting, 28 poles (84 states), squared: {error:.2%}, {peer_seconds:.1f} s")
    for r in (28, 84):
        seconds, model = cpu_timed(partial(mean_square_fit, data, r))
        error = script["error_on_test_records"](model.rom_, folder)
        print(f"  r = {r}: {error:.2%}, {seconds:.1f} s ({seconds / peer_seconds:.2f}x)")
    print(f"  r = 28: {peak_bytes(partial(mean_square_fit, data, 28))[0] / 1e9:.2f} GB")


def scan():
    f, noisy, h = modal(1000, 1, 60, 1600, 0.03)
    data = lqoid.from_transfer_functions(f, noisy, units="Hz")
    seconds, model = cpu_timed(partial(mean_square_fit, data, 60))
    raw, truth = (np.sqrt(np.mean(np.abs(x) ** 2, axis=(1, 2)) / 2) for x in (noisy, h))
    curve = np.sqrt(model.rom_.mean_under_sine(2 * np.pi * f))
    ours, own = (np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (curve, raw))
    print(f"  {model.r_} states: error {ours:.1e}, {seconds:.1f} s; the noisy samples, {own:.1e}")


if __name__ == "__main__":
    run_cases(large_plate, plate, mirror, scan)
