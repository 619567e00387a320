"""The mean output in the steady state, against simulation, quadrature and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, signal

from lqoid import LQOSystem, datasets


def test_the_mean_under_a_sine_is_that_of_a_simulation(mimo):
    system, amplitude = mimo.replace(offset=[1, 2, 3], D=np.ones((3, 2))), np.array([2, 1 - 1j])
    t = np.arange(80 * 500) * np.pi / 500
    y = system.simulate(np.real(np.exp(2j * t)[:, None] * amplitude), t)
    np.testing.assert_allclose(system.mean_under_sine(2, amplitude)[0], y[-500:].mean(0), atol=1e-4)


def test_an_oscillator_under_white_noise_follows_miles():
    w, zeta, density = 2 * np.pi * 40, 1e-4, 0.3
    system = LQOSystem([[0, 1], [-w * w, -2 * zeta * w]], [0, w * w], M=np.diag([1, 0]))
    expected = np.pi / 2 * 40 / (2 * zeta) * density
    assert system.mean_under_noise(density) == pytest.approx(expected, rel=1e-10)
    assert system.mean_under_noise(density, [0, 1e4 * w]) == pytest.approx(expected, rel=1e-10)


@given(st.integers(0, 1000))
def test_a_band_agrees_with_the_matrix_logarithm(seed):
    system = datasets.make_random_system(5, 2, 2, random_state=seed)
    band = np.sort(np.random.default_rng(seed).uniform(0, 8, 2))
    low, high = (linalg.logm(1j * w * np.eye(5) - system.A) for w in band)
    part = (high - low).imag / np.pi @ system.controllability_gramian()
    expected = np.sum(system.M * part, axis=(1, 2))
    np.testing.assert_allclose(system.mean_under_noise(1, band), expected, 1e-9, 1e-12)


def test_a_sloping_density_on_a_system_that_cannot_be_diagonalised():
    system = LQOSystem([[-1, 1], [0, -1]], [0, 1], M=np.diag([1, 0]))
    omega, density = [0.5, 2, 30], [0, 4, 1]
    expected = integrate.quad(
        lambda w: np.interp(w, omega, density) / (1 + w * w) ** 2 / (2 * np.pi), 0.5, 30, points=[2]
    )[0]
    assert system.mean_under_noise(density, omega) == pytest.approx(expected, rel=1e-9)


def test_cross_spectra_are_those_of_scipy():
    system = LQOSystem(np.diag([-1.0, -6.0]), np.eye(2), M=[[0, 1], [1, 0]])
    t, amplitude = np.arange(2000) / 4, np.array([1, 2j])
    u = np.real(amplitude[:, None] * np.exp(2j * np.pi * 0.5 * t))
    f, S = signal.csd(u[:, None], u[None], fs=4, window="boxcar", nperseg=len(t))
    mean = system.mean_under_noise(np.moveaxis(S, 2, 0), 2 * np.pi * f)
    assert mean == pytest.approx(system.mean_under_sine(np.pi, amplitude)[0], rel=1e-3)


def test_a_square_is_never_negative():
    c = np.array([0.1, 0.7, -0.8])
    system = LQOSystem(-np.eye(3), [0.3, 0.3, 0.3], M=np.outer(c, c))  # c x is zero, to round-off
    t = np.linspace(0, 30, 3000)
    assert 0 <= system.simulate(np.sin, t).min() <= system.simulate(np.sin, t).max() < 1e-15
    assert system.mean_under_sine(t).min() >= 0
    assert system.replace(M=-system.M - np.eye(3)).simulate(np.sin, t).min() < -0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-3.0,), "not negative"),
        (([1, 2, 3], [1, 2]), "shape"),
        ((1, [2, 1]), "increasing"),
        (([[1, 1j], [-1j, 1]],), "give omega"),
    ],
)
def test_a_bad_density_is_refused(mimo, arguments, message):
    with pytest.raises(ValueError, match=message):
        mimo.mean_under_noise(*arguments)


def test_an_unstable_system_has_no_mean():
    with pytest.raises(ValueError, match="no steady state"):
        LQOSystem(1, 1, M=1).mean_under_sine(1)
