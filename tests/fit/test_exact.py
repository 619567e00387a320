"""Exact samples are reproduced: every channel and every part of the band to its own size."""

import numpy as np
import pytest

import lqoid
from lqoid import QuadBTEstimator

OMEGA = np.linspace(0.2, 9, 40)


def mode(omega, centre):
    return 1 / (centre**2 - omega**2 + 0.1j * centre * omega)


@pytest.mark.parametrize("seed", range(4))
def test_adaptive_samples_of_a_linear_output_are_no_noise(seed):
    rng, omega = np.random.default_rng(seed), np.linspace(0.5, 32, 1000)[:, None]
    modes, gains = rng.uniform(1, 30, 7), rng.standard_normal(7) * np.geomspace(1, 0.03, 7)
    matrices = np.eye(7), np.diag(0.04 * modes), np.diag(modes**2), np.ones(7)
    data = lqoid.sample_adaptively(lqoid.SparseSystem.second_order(*matrices, C=gains), (0.5, 32))
    true = (gains / (modes**2 - omega**2 + 0.04j * modes * omega)).sum(axis=1)
    found = QuadBTEstimator().fit(data).rom_.H1(1j * omega[:, 0]).ravel()
    assert np.linalg.norm(found - true) < 1e-3 * np.linalg.norm(true)


@pytest.mark.filterwarnings("ignore:.*unseen-dynamics")
@pytest.mark.parametrize(
    ("modes", "band"),
    [(np.array([0, 3, 5.5, 9, 14, 19]), (0.01, 25)), (np.geomspace(1, 1e4, 9), (0.5, 1.5e4))],
    ids=["free body", "four decades"],
)
def test_every_peak_of_the_rms_curve_is_kept(modes, band):
    def solve(s):
        return 1 / (s * s + 0.02 * modes * s + modes**2)

    model, peaks = QuadBTEstimator().fit(lqoid.sample_adaptively(solve, band)), modes[modes > 0]
    true = [np.mean(abs(solve(1j * w)) ** 2) / 2 for w in peaks]
    np.testing.assert_allclose(model.rom_.mean_under_sine(peaks), true, rtol=2e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e-12])
def test_a_channel_in_a_small_unit_is_kept(unit):
    h = np.stack([mode(OMEGA, 1), unit * mode(OMEGA, 4.4)], 1)[..., None]
    for values in (h, h.swapaxes(1, 2)):
        model = QuadBTEstimator().fit(lqoid.from_transfer_functions(OMEGA, values))
        np.testing.assert_allclose(model.rom_.H1(1j * OMEGA), values, rtol=1e-6)


def test_an_h2_in_a_small_unit_is_kept():
    both = np.append(-OMEGA[::-1], OMEGA)
    h2 = 1e-18 * np.outer(mode(OMEGA, 4.4), mode(both, 4.4))
    data = lqoid.from_transfer_functions(OMEGA, 1e-9 * mode(OMEGA, 1), h2, omega2=both)
    found = QuadBTEstimator().fit(data).rom_.H2(1j * OMEGA, 1j * both)
    np.testing.assert_allclose(found.squeeze(), h2, rtol=1e-6)


def test_a_small_channel_that_no_stable_model_fits_is_named():
    omega = np.linspace(0.2, 9, 200)
    h = np.stack([mode(omega, 1), 1e-6 * mode(omega, 4.4).conj()], 1)[..., None]
    with pytest.warns(lqoid.LQOWarning, match="h1 of output 1"):
        QuadBTEstimator().fit(lqoid.from_transfer_functions(omega, h))


@pytest.mark.parametrize("n_rows", [30, 139])
def test_the_two_axes_of_a_time_table_may_have_different_steps(n_rows):
    system = lqoid.LQOSystem([[0, 1], [-4, -0.6]], [0, 1], [1, 0], np.diag([2, 0.5]))
    t1, t2 = np.linspace(0, 8, n_rows), np.linspace(0, 10, 70)
    h1, h2 = system.h1(t2).squeeze(), system.h2(t1, t2).squeeze()
    model = lqoid.QuadBTEstimator().fit(lqoid.from_time_kernels(t2, h1, h2, t1=t1, t2=t2))
    assert (model.rom_ - system).h2_norm() < 1e-6 * system.h2_norm()
