import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import lqoid
from lqoid import QuadBTEstimator
from lqoid.data._units import frequency_scale, time_scale

OMEGA = np.logspace(-2, 2, 40)
T = np.linspace(0, 5, 6)


def test_wrapping_copies_nothing_and_stays_a_dataset(small):
    data = lqoid.sample_frequency(small, OMEGA)
    plain = xr.Dataset(dict(data.data_vars), attrs={"rig": "A"})
    wrapped = lqoid.as_dataset(plain)
    assert np.shares_memory(wrapped["h2"].values, plain["h2"].values)
    assert (wrapped.shape, wrapped.attrs, list(wrapped[["h1"]])) == ((40,), {"rig": "A"}, ["h1"])
    assert type(pickle.loads(pickle.dumps(wrapped))) is lqoid.LQODataset


@given(st.lists(st.booleans(), min_size=12, max_size=12), st.booleans())
def test_complementary_subsets_share_no_sample(small, mask, uniform):
    data = lqoid.sample_time(small, np.arange(12.0) if uniform else np.logspace(-1, 1, 12))
    first, second = data[np.array(mask), ...], data[~np.array(mask), ...]
    assert sorted([*first["t"].values, *second["t"].values]) == list(data["t"].values)
    assert not set(first["t1"].values) & set(second["t2"].values)


@pytest.mark.parametrize(
    ("variables", "coordinates", "message"),
    [
        ({"g": ("t", T)}, {"t": T}, "neither kernels"),
        ({"h1": ("t", T)}, {}, "'t' has no coordinate"),
        ({"h1": ("x", T)}, {"x": T}, "'h1' has dimensions"),
        ({"h1": ("t", T)}, {"t": T - 1}, "negative time -1"),
        ({"h1": ("t", T)}, {"t": T * np.nan}, "NaN"),
        ({"h1": ("t", 1j * T)}, {"t": T}, "real numbers"),
        ({"h1": ("omega", T)}, {"omega": 1j * T}, "real numbers"),
        ({"h1": ("t", T), "H1": ("t", T)}, {"t": T}, "alias"),
        ({"h1": ("t", T), "dh2": (("t1", "t2"), np.eye(6))}, {"t": T}, "no 'h2'"),
        ({"h1": ("t", T), "h1_std": ("t", T)}, {"t": T}, "'h1_std' must be positive"),
        ({"h1": ("t", T)}, {"t": ("t", T, {"units": "Hz"})}, "Unknown time unit 'Hz'"),
        ({"h1": ("t", T)}, {"t": T, "node_p": T, "weight_p": ("node_p", -T)}, "positive"),
        ({"h1": ("t", T), "h2": (("omega1", "omega2"), np.eye(6))}, {"t": T}, "mix time and"),
        (
            {"h1": (("t", "input"), np.ones((6, 2))), "h2": (("t1", "t2"), np.eye(6))},
            {"t": T, "t1": T, "t2": T},
            "numbers of channels",
        ),
    ],
)
def test_malformed_data_are_named(variables, coordinates, message):
    with pytest.raises(ValueError, match=message):
        lqoid.as_dataset(xr.Dataset(variables, coordinates))


def test_constructors_give_the_expected_shape():
    with pytest.raises(ValueError, match=r"h1 has shape \(2, 6\), expected \(6,\) or \(6, p, m\)"):
        lqoid.from_time_kernels(T, np.ones((2, 6)))


@pytest.mark.parametrize(
    ("sign", "quadrant"), [(1, r"difference \(\+,-\)"), (-1, r"sum \(\+,\+\)")]
)
def test_a_missing_quadrant_is_named(small, sign, quadrant):
    data = lqoid.sample_frequency(small, OMEGA)
    with pytest.raises(ValueError, match=f"'h2' lacks the {quadrant}"):
        QuadBTEstimator().fit(data.sel(omega2=sign * OMEGA))


def test_symmetry_fills_a_triangle(mimo, distance):
    spectrum = lqoid.sample_frequency(mimo, OMEGA)
    grid = lqoid.sample_time(mimo, 0.3 * np.arange(80), False, sums=False)
    swapped = {"omega1": "omega2", "omega2": "omega1", "input1": "input2", "input2": "input1"}
    for data in (
        spectrum.assign(h2=spectrum["h2"].where(spectrum["omega1"] >= abs(spectrum["omega2"]))),
        spectrum.rename(swapped),
        grid.assign(h2=grid["h2"].where(grid["t1"] <= grid["t2"])),
    ):
        assert distance(mimo, QuadBTEstimator(refine=None).fit(data)) < 1e-10


def test_time_units(small, distance):
    t = np.arange(300)
    for axis in (
        xr.Variable("t", 100 * t, {"units": "ms"}),
        t * np.timedelta64(100, "ms").astype("m8[ns]"),
    ):
        data = xr.Dataset({"h1": ("t", small.h1(0.1 * t)[:, 0, 0])}, {"t": axis})
        assert distance(small.replace(M=None), QuadBTEstimator().fit(data)) < 1e-9
    assert time_scale("Microseconds") == time_scale("\u00b5s") == 1e-6
    assert frequency_scale("MHz") == pytest.approx(1e9 * frequency_scale("mHz"))


def test_a_unit_on_one_axis_alone_is_refused(small):
    data = lqoid.sample_frequency(small, OMEGA).drop_attrs()
    with pytest.raises(ValueError, match="'omega' has units 'Hz', but 'omega1' has none"):
        lqoid.as_dataset(data.assign_coords(omega=("omega", OMEGA, {"units": "Hz"})))


def test_a_kernel_of_nothing_but_nan_warns(small):
    data = lqoid.sample_frequency(small, OMEGA)
    with pytest.warns(lqoid.LQOWarning, match="'h1' holds only NaN"):
        assert not QuadBTEstimator().fit(data.assign(h1=data["h1"] * np.nan)).rom_.C.any()


def test_named_nodes_must_be_among_the_samples(small, distance):
    data = lqoid.sample_frequency(small, OMEGA)
    rounded = data.assign_coords(node_p=OMEGA[::2].astype("f4"), node_q=OMEGA[1::2].astype("f4"))
    model = QuadBTEstimator(refine=None).fit(rounded)
    assert model.n_nodes_ == (20, 20)
    assert distance(small, model) < 1e-10
    with pytest.raises(ValueError, match="values of 'node_p'"):
        QuadBTEstimator().fit(data.assign_coords(node_p=1.01 * OMEGA))
    with pytest.warns(lqoid.LQOWarning, match="1 of the 41 values"):
        QuadBTEstimator().fit(data.assign_coords(node_p=np.append(OMEGA, 500)))
