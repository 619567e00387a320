"""From a step test to a loop that holds a set point against a disturbance, with its dead time.

The plant is a synthetic heater. Its temperature is the square of a lag of the voltage, and answers
12 s late. The controller is LQG on the innovations form, and needs the `control` extra.
Usage: python examples/closed_loop.py
"""

import control
import numpy as np
from scipy import signal

import lqoid
from lqoid import exchange

DT, VOLTS, SET_POINT = 2.0, 3.0, 44.0
HEATER = lqoid.LQOSystem(-1 / 30, 1 / 30, M=2.5, offset=20, delay=12, hold="zero")
# Each volt of change from one sample to the next costs as much as this many degrees of error.
MOVE_COST = 10.0


def noise(rng, n):
    """The room's temperature wanders, and the sensor adds its own noise."""
    room = signal.lfilter([0.03], [1, -0.995], rng.standard_normal(n))
    return room + 0.03 * rng.standard_normal(n)


def identify(rng):
    u = np.repeat([0, 3, 2, 4, 2.5, 3.5, 1.5, 3], 75)
    y = HEATER.simulate(u, DT * np.arange(len(u))) + noise(rng, len(u))
    return lqoid.QuadBTEstimator(delay="auto").fit(lqoid.from_records(u, y, dt=DT, hold="zero"))


def controller(model):
    """Return a function that takes the measured temperature, and gives the next voltage."""
    linear = model.rom_.linearize(VOLTS)
    plant, K, _ = exchange.to_control_innovations(linear)
    A, B, C, D, n = plant.A, plant.B, plant.C, plant.D, plant.nstates

    # Integral action: regulate the change of the state, and the error that the observer forecasts.
    changes = np.block([[A, np.zeros((n, 1))], [C @ A, np.ones((1, 1))]])
    gain = control.dlqr(changes, np.vstack([B, C @ B]), np.diag([0] * n + [1]), MOVE_COST**2)[0]
    z, u = np.zeros(n), np.zeros(1)

    def next_voltage(measured):
        nonlocal z, u
        y = measured - linear.offset
        change = A @ z + B @ u + K @ (y - C @ z - D @ u) - z
        z = z + change
        u = u - gain @ np.r_[change, y + C @ change - (SET_POINT - linear.offset)]
        return VOLTS + u.item()

    return next_voltage


def main():
    rng = np.random.default_rng(0)
    model = identify(rng)
    print(model.summary())

    # A window opens half way through, and takes 3 degrees off.
    disturbance = noise(rng, 600) - 3 * (np.arange(600) >= 300)
    heater, next_voltage = HEATER.discretize(DT).stream("steady"), controller(model)
    volts, errors = VOLTS, []
    for added in disturbance:
        measured = heater.step(volts) + added
        errors.append(measured - SET_POINT)
        volts = next_voltage(measured)

    errors = np.array(errors)
    for name, part in (("before", errors[100:300]), ("after", errors[400:])):
        print(f"RMS error in degrees {name} the window opens: {np.sqrt(np.mean(part**2)):.3f}")
    recovery = DT * np.flatnonzero(abs(errors[300:]) > 0.5)[-1]
    print(f"seconds until it is back within half a degree: {recovery:g}")


if __name__ == "__main__":
    main()
