"""Least squares on noisy and incomplete samples."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

import lqoid
from lqoid import QuadBTEstimator
from lqoid.datasets import add_noise, make_random_system

OMEGA = np.logspace(-2, 2, 80)
LAYOUTS = {
    "frequency": lambda system: lqoid.sample_frequency(system, OMEGA),
    "table": lambda system: lqoid.sample_time(system, np.logspace(-2, 1.5, 40)),
    "grid": lambda system: lqoid.sample_time(system, 0.15 * np.arange(200), False, sums=False),
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS)


@every_layout
@pytest.mark.parametrize("linear", [False, True])
def test_order_and_noise_are_found(small, distance, layout, linear):
    system = small.replace(M=None) if linear else small
    data = add_noise(LAYOUTS[layout](system), 0.01, random_state=0)
    model = QuadBTEstimator().fit(data)
    assert (model.r_, model.refine_) == (4, "lsq")
    assert model.noise_level_ == pytest.approx(0.01, rel=0.25)
    assert distance(system, model) < 0.01
    np.testing.assert_allclose(model.hankel_singular_values_, system.hankel_singular_values(), 0.1)


@every_layout
def test_plain_order_stops_at_the_noise_floor(small, layout):
    data = add_noise(LAYOUTS[layout](small), 1e-4, random_state=0)
    assert QuadBTEstimator(refine=None).fit(data).r_ == 4


def test_several_channels(mimo, distance):
    model = QuadBTEstimator().fit(
        add_noise(lqoid.sample_frequency(mimo, OMEGA[::2]), 0.01, random_state=0)
    )
    assert model.r_ == 6
    assert distance(mimo, model) < 0.005


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@settings(max_examples=10)
@given(
    st.integers(0, 999),
    st.integers(1, 9),
    st.sampled_from([0, 1e-3, 0.05]),
    st.sampled_from(list(LAYOUTS)),
)
def test_auto_is_stable_and_no_further_from_the_truth_than_plain(distance, seed, r, noise, layout):
    system = make_random_system(5, random_state=seed)
    data = add_noise(LAYOUTS[layout](system), noise, random_state=seed)
    auto, plain = (QuadBTEstimator(r=r, refine=refine).fit(data) for refine in ("auto", None))
    assert auto.rom_.is_stable
    assert distance(system, auto) <= 1.01 * distance(system, plain) + 1e-8


@pytest.mark.filterwarnings("ignore:.*order-capped")
@pytest.mark.parametrize("seed", range(3))
def test_spare_states_do_not_spoil_a_model(distance, seed):
    system = make_random_system(6, random_state=seed)
    data = add_noise(lqoid.sample_frequency(system, OMEGA[::2]), 0.01, random_state=seed)
    right, *larger = (distance(system, QuadBTEstimator(r=r).fit(data)) for r in (6, 8, 20))
    assert max(larger) <= 1.01 * right


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@every_layout
@pytest.mark.parametrize("refine", [None, "auto"])
def test_misfit_is_not_called_noise(small, layout, refine):
    data = add_noise(LAYOUTS[layout](small), 0.003, random_state=1)
    for r in (1, 2, 4, 12):
        assert 1 / 1.5 < QuadBTEstimator(r, refine=refine).fit(data).noise_level_ / 0.003 < 1.5


def test_a_warning_gives_only_advice_that_applies(small):
    data = add_noise(LAYOUTS["frequency"](small), 0.003, random_state=1)
    with pytest.warns(lqoid.LQOWarning, match="Raise r, or leave it None"):
        QuadBTEstimator(r=1).fit(data)
    with pytest.warns(lqoid.LQOWarning, match=r"0\.3%\. Lower tol\. \["):
        QuadBTEstimator(tol=0.9).fit(data)


def test_the_log_tells_how_the_order_was_chosen(small, caplog):
    with caplog.at_level(logging.INFO, "lqoid.fit"):
        QuadBTEstimator().fit(add_noise(LAYOUTS["frequency"](small), 0.01, random_state=0))
    assert "on 4 in the criterion" in caplog.text
    assert "Least squares with 4 states" in caplog.text


@every_layout
@pytest.mark.parametrize("refine", [None, "auto"])
def test_missing_samples_are_left_out(small, distance, layout, refine):
    data, rng = LAYOUTS[layout](small), np.random.default_rng(0)
    holed = data.map(lambda v: v.where(rng.random(v.shape) > 0.15)).assign_coords(data.coords)
    model = QuadBTEstimator(refine=refine).fit(holed)
    assert model.r_ == 4
    assert distance(small, model) < 1e-8
    assert model.score(holed) == pytest.approx(1, abs=1e-12)


def test_kernels_on_different_grids(small, distance):
    first, second = (lqoid.sample_frequency(small, w) for w in (1.07 * OMEGA[::3], OMEGA[::2]))
    data = second[["h2"]].assign(h1=first["h1"])
    assert distance(small, QuadBTEstimator().fit(data)) < 1e-8


@every_layout
def test_standard_deviations_weight_the_fit_and_the_score(small, distance, layout):
    data, rng = (
        LAYOUTS[layout](small).drop_vars(["dh1", "dh2"], errors="ignore"),
        np.random.default_rng(0),
    )
    for name in ("h1", "h2"):
        std = np.where(rng.random(data[name].shape) < 0.1, 1.0, 1e-4)
        data[name] = data[name] + std * rng.standard_normal(std.shape)
        data[f"{name}_std"] = (data[name].dims, std)
    model = QuadBTEstimator(r=4).fit(data)
    assert distance(small, model) < 1e-3
    assert model.score(data) > 0.999 > 0.9 > model.score(data.drop_vars(["h1_std", "h2_std"]))


@pytest.mark.parametrize(("noise", "r", "target"), [(1e-2, 10, 1e-2), (1e-3, 30, 1e-3)])
def test_noisy_space_station(iss, distance, noise, r, target):
    data = add_noise(lqoid.sample_frequency(iss, np.logspace(-1, 2, 800)), noise, random_state=0)
    assert distance(iss, QuadBTEstimator(r=r).fit(data)) <= target


@pytest.mark.parametrize("name", ["h1", "h2"])
def test_one_narrow_kernel_warns(small, name):
    data = add_noise(lqoid.sample_frequency(small, OMEGA[::2]), 0.01, random_state=0)
    for dim in data[name].dims:
        data[name] = data[name].where(abs(data[dim]) < 0.5)
    with pytest.warns(lqoid.LQOWarning) as caught:
        QuadBTEstimator(r=4).fit(data)
    assert any("The band misses" in str(warning.message) for warning in caught)


def test_the_diagonals_of_h2_alone_warn(small):
    data = add_noise(lqoid.sample_frequency(small, OMEGA[::2]), 0.01, random_state=0)
    data["h2"] = data["h2"].where(data["omega1"] == abs(data["omega2"]))
    with pytest.warns(lqoid.LQOWarning) as caught:
        QuadBTEstimator(r=4).fit(data)
    assert any("of the table of h2 is present" in str(warning.message) for warning in caught)


def test_a_block_of_gaps_at_the_resonance(small, distance):
    data = lqoid.sample_frequency(small, OMEGA)
    data["h2"] = data["h2"].where((data["omega1"] < 1) | (data["omega1"] > 3))
    assert distance(small, QuadBTEstimator().fit(data)) < 1e-7


def test_two_frequency_axes_that_share_no_value(small, distance):
    other = np.append(-1.05 * OMEGA[::2], 1.05 * OMEGA[::2])
    h1, h2 = small.H1(1j * OMEGA), small.H2(1j * OMEGA, 1j * other)
    data = lqoid.from_transfer_functions(OMEGA, h1, h2, omega2=other)
    assert distance(small, QuadBTEstimator().fit(data)) < 1e-8


def test_the_deviations_of_a_table_with_relative_noise_match_the_scatter():
    clean = lqoid.sample_frequency(
        make_random_system(4, random_state=3), np.logspace(-1.5, 1.5, 20)
    )
    fits = [QuadBTEstimator(4).fit(add_noise(clean, 0.01, random_state=k)) for k in range(20)]
    poles = np.array([sorted(x.rom_.poles[x.rom_.poles.imag > 0], key=abs) for x in fits])
    stated = np.mean([x.modes()["damping_std"] for x in fits[:3]], axis=0)
    assert stated == pytest.approx(np.std(-poles.real / abs(poles), axis=0), rel=0.35)


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
def test_sampled_models_shed_the_modes_that_followed_a_correlated_noise():
    A = linalg.block_diag([[0, 1], [-1, -0.24]], [[0, 2.6], [-2.6, -0.312]])
    M = np.array([[1, 0.2, 0, 0.3], [0.2, 0.5, 0.1, 0], [0, 0.1, 0.8, 0], [0.3, 0, 0, 0.4]]) / 3
    system, orders = lqoid.LQOSystem(A, [0, 1, 0, 1], [1, 0, 0.7, 0.2], M), []
    for seed in range(93, 103):
        data, rng = (
            lqoid.sample_frequency(system, np.linspace(0.05, 4, 40)),
            np.random.default_rng(seed),
        )
        for kernel in (data["h1"].values, data["h2"].values):
            real, imaginary = rng.standard_normal((2, *np.add(kernel.shape, 50)))
            noise = (real + 1j * imaginary) / np.sqrt(2)
            for axis in range(kernel.ndim):
                noise = signal.lfilter([0.6], [1, -0.8], noise, axis)
            kernel += 0.05 * np.sqrt(np.mean(abs(kernel) ** 2)) * noise[np.s_[50:,] * kernel.ndim]
        model = QuadBTEstimator().fit(data)
        other = model.sample_models(1, random_state=0)[0]
        orders.append((model.r_, other.n_states))
        if other.n_states == 4:
            assert abs(other.poles[other.poles.imag > 0]) == pytest.approx([1, 2.6], rel=0.01)
    # Which draws buy such modes, and which keep them, turns on round-off.
    fitted, sampled = np.transpose(orders)
    assert np.all((sampled >= 4) & (sampled <= fitted))
    assert np.sum(sampled > 4) < np.sum(fitted > 4) / 2
