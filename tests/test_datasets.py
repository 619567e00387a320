import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lqoid import LQODataset, datasets, from_records, sample_frequency, sample_time
from lqoid.exchange import to_mat

SAMPLES = Path(__file__).parents[1] / "datasets"
SYSTEM = datasets.make_random_system(4, 2, 3)


@pytest.mark.parametrize(
    "make",
    [
        datasets.make_mass_spring_chain,
        datasets.make_modal_structure,
        datasets.make_random_system,
        lambda size, **seed: datasets.make_advection_diffusion(size, spread=0.5, **seed),
    ],
)
@given(size=st.integers(1, 12), seed=st.integers(0, 999))
def test_generators_are_stable_and_seeded(make, size, seed):
    system = make(np.int64(size), random_state=seed)
    assert system.is_stable
    assert_array_equal(system.A, make(size, random_state=np.random.default_rng(seed)).A)
    assert not np.array_equal(system.A, make(size, random_state=seed + 1).A)


def test_a_legacy_random_state_is_accepted():
    first, second = (
        datasets.make_random_system(3, random_state=np.random.RandomState(0)) for _ in range(2)
    )
    assert_array_equal(first.A, second.A)


def test_an_undamped_chain_keeps_the_energy_of_a_kick():
    chain = datasets.make_mass_spring_chain(5, damping=0)
    t, mass = np.linspace(0, 30, 7), 1 / chain.B.max()
    assert_allclose(chain.h2(t, t)[..., 0, 0, 0].diagonal(), 1 / (2 * mass))


def test_an_even_chain_has_the_textbook_frequencies():
    poles = datasets.make_mass_spring_chain(6, damping=0, spread=0).poles
    assert_allclose(abs(poles[::2]), 2 * np.sin(np.arange(1, 7) * np.pi / 14))


def test_modes_have_the_given_band_and_damping():
    system = datasets.make_modal_structure(30, 2, 3, band=(10, 1000), damping=0.005)
    assert (system.n_states, system.n_inputs, system.n_outputs) == (60, 2, 3)
    assert 10 < abs(system.poles).min() < 12 and 850 < abs(system.poles).max() < 1000
    assert_allclose(-system.poles.real / abs(system.poles), 0.005)


def test_advection_diffusion_approaches_its_equation():
    diffusing = datasets.make_advection_diffusion(100, diffusion=2, velocity=0)
    assert_allclose(diffusing.poles[:2], -2 * (np.array([0.5, 1.5]) * np.pi) ** 2, rtol=1e-3)
    # A unit flux into the far end leaves the profile c = (exp(z) - 1) / e.
    pipe = datasets.make_advection_diffusion(300, 2, diffusion=1, velocity=1)
    z = (np.arange(1000) + 0.5) / 1000
    cost = np.mean((np.expm1(z) / np.e - 1) ** 2) / 2
    assert_allclose(pipe.simulate([[0, 1], [0, 1]], [0, 100]), [0.5, cost], rtol=3e-3)


@given(st.integers(1, 12), st.integers(0, 999))
def test_random_systems_are_clearly_minimal(n, seed):
    values = datasets.make_random_system(n, random_state=seed).hankel_singular_values()
    assert values[-1] > 1e-5 * values[0]


@pytest.mark.parametrize("kind", ["relative", "absolute"])
@pytest.mark.parametrize("sample", [sample_time, sample_frequency])
def test_noise_on_kernels_has_the_stated_size(sample, kind):
    clean = sample(SYSTEM, np.linspace(0.1, 5, 60), derivatives=True)
    before = clean.copy(deep=True)
    noisy = datasets.add_noise(clean, 0.01, kind=kind, random_state=0)
    assert type(noisy) is LQODataset
    xr.testing.assert_identical(clean, before)
    xr.testing.assert_identical(noisy.coords.to_dataset(), clean.coords.to_dataset())
    xr.testing.assert_identical(noisy, datasets.add_noise(clean, 0.01, kind=kind, random_state=0))
    for name in ("h1", "h2", "dh1", "dh2"):
        values = clean[name].values
        size = abs(values) if kind == "relative" else np.sqrt(np.mean(abs(values) ** 2))
        noise = (noisy[name].values - values) / size
        assert_allclose(noise.std(), 0.01, rtol=0.1)
        assert np.iscomplexobj(noise) == (sample is sample_frequency)


def test_noise_on_records_spares_the_input_and_the_gaps():
    y = np.full(4000, 3.0)
    y[::2] = np.nan
    records = from_records(np.ones(4000), y, dt=0.1)
    first, second = datasets.add_noise([records, records], 0.1, kind="absolute", random_state=0)
    assert_array_equal(first["u"], records["u"])
    assert_array_equal(np.isnan(first["y"]), np.isnan(y))
    assert_allclose(np.nanstd(first["y"] - second["y"]), 0.3 * np.sqrt(2), rtol=0.1)


def test_stated_deviations_grow_with_the_noise():
    data = xr.Dataset({"h1": ("t", [4, -4]), "h1_std": ("t", [0.3, 0.0])})
    assert_allclose(datasets.add_noise(data, 0.1, random_state=0)["h1_std"], [0.5, 0.4])


def test_a_benchmark_is_cut_to_its_channels(tmp_path):
    system = SYSTEM.replace(D=np.arange(6).reshape(3, 2), output_labels=["a", "b", "c"])
    to_mat(system, tmp_path / "model.mat")
    part = datasets.load_benchmark(tmp_path / "model.mat", inputs=1, outputs=[2, 0])
    assert part.output_labels == ("c", "a")
    assert_allclose(part.H1(1j), system.H1(1j)[:, [2, 0], 1:])
    assert_array_equal(part.M, system.M[[2, 0]])
    banded = datasets.load_benchmark(tmp_path / "model.mat", outputs=slice(2), M="tridiagonal")
    assert_array_equal(banded.M, [[[2, 1, 0, 0], [1, 2, 1, 0], [0, 1, 2, 1], [0, 0, 1, 2]]] * 2)
    for options, message in [
        ({"inputs": 2}, "inputs must be integers from 0 to 1, got 2"),
        ({"outputs": []}, "outputs must be"),
        ({"M": "banded"}, "'banded'"),
        ({"M": system.M[:2]}, r"M must have shape \(3, 4, 4\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            datasets.load_benchmark(tmp_path / "model.mat", **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: datasets.make_random_system(0), ValueError, "n_states must be at least 1"),
        (lambda: datasets.make_random_system(2, 1.0), TypeError, "n_inputs must be an integer"),
        (lambda: datasets.make_mass_spring_chain(spread=1), ValueError, "spread"),
        (lambda: datasets.make_modal_structure(band=(0, 1)), ValueError, "band"),
        (lambda: datasets.make_advection_diffusion(9, 3), ValueError, "1 or 2"),
        (lambda: datasets.add_noise(xr.Dataset(), -1), ValueError, "level"),
        (lambda: datasets.add_noise(xr.Dataset(), 1, kind="pink"), ValueError, "'pink'"),
        (lambda: datasets.add_noise(xr.Dataset({"z": 1}), 1), ValueError, "'z'"),
        (lambda: datasets.add_noise(np.ones(3), 1), TypeError, "got ndarray"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_sample_files_match_their_script(tmp_path):
    runpy.run_path(str(SAMPLES / "make_samples.py"))["write_samples"](tmp_path)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == sorted(
        path.name for path in SAMPLES.iterdir() if path.suffix in (".nc", ".csv")
    )
    for name in names:
        if name.endswith(".nc"):
            made, kept = (xr.load_dataset(x / name, engine="scipy") for x in (tmp_path, SAMPLES))
            xr.testing.assert_allclose(made, kept, rtol=1e-9, atol=1e-11)
        else:
            made, kept = (
                np.loadtxt(x / name, delimiter=",", skiprows=1) for x in (tmp_path, SAMPLES)
            )
            assert_allclose(made, kept, rtol=2e-5)
