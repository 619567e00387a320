"""Model the mean-square displacement of a measured steering mirror, from its nine responses.

Get the four 300 mV arrays (Floren et al., 2024) from github.com/merijnfloren/fsm-benchmark-data.
Their axes are the sample, the channel, the realisation and the period of a multisine.
Usage: python examples/mirror.py FOLDER [ORDER]
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.pipeline import make_pipeline

import lqoid

SAMPLE_RATE, EXCITED_SHARE = 6400, 15 / 16


def load(folder, part):
    return (np.load(Path(folder) / f"{name}_300mV_{part}.npy") for name in "uy")


def measured_response(folder):
    """Each three realisations give one estimate of the 3 x 3 response."""
    U, Y = (np.fft.rfft(x.mean(axis=3), axis=0) for x in load(folder, "train"))
    lines = np.arange(1, round(EXCITED_SHARE * (len(U) - 1)))
    triples = [slice(k, k + 3) for k in range(0, U.shape[2], 3)]
    h = np.mean([Y[lines, :, k] @ np.linalg.inv(U[lines, :, k]) for k in triples], axis=0)
    return lqoid.from_transfer_functions(lines * SAMPLE_RATE / 2 / (len(U) - 1), h, units="Hz")


def error_on_test_records(system, folder):
    """Return the RMS error of the periodic steady state, over the output's standard deviation."""
    u, z = load(folder, "test")
    s = 2j * np.pi * np.fft.rfftfreq(len(u), 1 / SAMPLE_RATE)
    states = system.replace(C=np.eye(system.n_states), M=None, D=None, offset=None).H1(s)
    # A multisine is band-limited, so its lines give the states exactly, where a hold would not.
    x = np.fft.irfft(states @ np.fft.rfft(u.reshape(*u.shape[:2], -1), axis=0), axis=0)
    predicted = np.sum(x * (system.M[0] @ x), axis=1)
    measured = np.mean(z**2, axis=1).reshape(predicted.shape)
    return np.sqrt(np.mean((predicted - measured) ** 2)) / measured.std()


def main(folder, r=28):
    model = make_pipeline(lqoid.QuadraticOutput(), lqoid.QuadBTEstimator(r=int(r)))
    model.fit(measured_response(folder))
    print(model[-1].summary())
    print(f"error on the test records: {error_on_test_records(model[-1].rom_, folder):.2%}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
