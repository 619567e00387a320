"""Measured responses, beside vector fitting and published figures."""

import numpy as np
import pytest

import lqoid
from lqoid import QuadBTEstimator

pytestmark = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")


def relative(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def beside_vector_fitting(f, h, r, poles):
    """Fit the even lines; return our model, and our and the peer's error on the odd ones."""
    skrf = pytest.importorskip("skrf")
    network = skrf.Network(frequency=skrf.Frequency.from_f(f[::2], unit="Hz"), s=h[::2])
    peer, ports = skrf.vectorFitting.VectorFitting(network), range(h.shape[1])
    peer.vector_fit(*poles) if poles else peer.auto_fit()
    theirs = [[peer.get_model_response(i, j, f[1::2]) for j in ports] for i in ports]
    model = QuadBTEstimator(r=r).fit(lqoid.from_transfer_functions(f[::2], h[::2], units="Hz"))
    ours = model.rom_.H1(2j * np.pi * f[1::2])
    return model, relative(ours, h[1::2]), relative(np.moveaxis(theirs, 2, 0), h[1::2])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "r", "poles"),
    [
        ("ring_slot_measured.s1p", 4, (0, 2)),
        ("190ghz_tx_measured.S2P", 16, (0, 8)),
        ("190ghz_tx_measured.S2P", 22, (1, 5)),
        ("Agilent_E5071B.s4p", 244, None),
    ],
)
def test_s_parameters(outside_file, name, r, poles):
    network = pytest.importorskip("skrf").Network(str(outside_file(name)))
    model, ours, theirs = beside_vector_fitting(network.f, network.s, r, poles)
    assert ours <= theirs
    assert model.rom_.is_stable
    # The amplifier's reflections are far below its gain, and 16 states leave them 8% off.
    codes = ("[order-capped]", *["[order-too-low]"] * (r == 16))
    assert all(message.endswith(codes) for message in model.warnings_)
    everywhere = np.append(np.geomspace(1e6, 1e15, 1000), model.rom_.poles.imag)
    assert np.abs(model.rom_.H1(1j * everywhere)).max() < 10 * np.abs(network.s).max()


@pytest.mark.filterwarnings("ignore")
def test_the_battery(outside_file):
    f, real, imaginary = np.loadtxt(outside_file("battery_impedance.csv"), delimiter=",").T
    model, ours, theirs = beside_vector_fitting(
        f, (real + 1j * imaginary)[:, None, None], 6, (6, 0)
    )
    assert ours <= theirs
    assert (model.weighting_, model.warnings_) == ("uniform", [])


def test_the_mirror_beats_its_published_linear_model(outside_file):
    def spectra(part):
        records = (np.load(outside_file(f"mirror/{name}_300mV_{part}.npy")) for name in "uy")
        return (np.fft.rfft(x, axis=0) for x in records)

    U, Y = (x.mean(axis=3)[1:3840] for x in spectra("train"))
    h = np.mean([Y[..., k : k + 3] @ np.linalg.inv(U[..., k : k + 3]) for k in (0, 3)], axis=0)
    f, (U, Y) = np.fft.rfftfreq(8192, 1 / 6400), spectra("test")
    model = QuadBTEstimator(r=28).fit(lqoid.from_transfer_functions(f[1:3840], h, units="Hz"))
    predicted = np.einsum("fpm,fm...->fp...", model.rom_.H1(2j * np.pi * f), U)
    errors, y = (np.fft.irfft(x, axis=0) for x in (predicted - Y, Y))
    assert np.mean(np.sqrt(np.mean(errors**2, axis=(0, 2, 3))) / y.std(axis=(0, 2, 3))) < 0.053


def test_the_ears(outside_file):
    with pytest.importorskip("h5py").File(outside_file("mit_kemar_normal_pinna.sofa")) as file:
        h = file["Data.IR"][266].T[:, :, None]
    t = np.arange(len(h)) / 44100
    assert relative(QuadBTEstimator().fit(lqoid.from_time_kernels(t, h)).rom_.h1(t), h) < 0.04


@pytest.mark.parametrize("r", [2, 6, None])
def test_the_resonance(outside_file, r):
    data = lqoid.read_data(outside_file("vibration_case1.mat"))
    response = QuadBTEstimator(r=r).fit(data).rom_.H1(1j * data["omega"].values)
    assert abs(np.abs(response).argmax() - np.abs(data["h1"].values).argmax()) <= 1
