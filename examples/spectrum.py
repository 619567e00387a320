"""Find a structure's modes in the spectrum of its vibration, with no record of the force.

The structure is synthetic, and is shaken by white noise. Its sensor has a noise floor.
Usage: python examples/spectrum.py [PICTURE]
"""

import sys

import numpy as np
from scipy import signal

import lqoid

RATE, SECONDS = 1024, 240
HERTZ, DAMPING, GAINS = np.array([42.0, 110, 128, 265]), 0.015, [1, -0.5, 0.4, 0.15]


def measure(rng):
    """Return a record of the sensor."""
    f = np.fft.rfftfreq(RATE * SECONDS, 1 / RATE)[:, None]
    response = HERTZ**2 / (HERTZ**2 - f**2 + 2j * DAMPING * HERTZ * f) @ GAINS
    force, floor = rng.standard_normal((2, RATE * SECONDS))
    return np.fft.irfft(np.fft.rfft(force) * response) + 0.1 * floor


def main(picture=None):
    f, density = signal.welch(measure(np.random.default_rng(0)), RATE, nperseg=4096)
    data = lqoid.from_power(f, density, units="Hz")
    model = lqoid.QuadBTEstimator().fit(data)
    print(model.summary())

    modes = model.modes("Hz")
    for k in range(modes.sizes["mode"]):
        mode = modes.isel(mode=k)
        print(
            f"mode at {mode.frequency:7.2f} +- {mode.frequency_std:.2f} Hz, "
            f"Q {mode.Q:5.1f} +- {mode.Q_std:.1f}"
        )
    print(f"true: {HERTZ} Hz, Q {0.5 / DAMPING:.1f}")
    print(f"the shaping filter is {model.factor_}")
    if picture:
        lqoid.plotting.RMSDisplay.from_estimator(model, data).figure_.savefig(picture, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:2])
