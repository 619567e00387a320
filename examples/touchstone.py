"""Fit the S-parameters in your Touchstone file, beside scikit-rf's vector fitting.

Both train on the even frequencies and are scored on the odd ones. Vector fitting shares its poles
among the ports and has a state for each pole and port, so lqoid gets as many states.
Usage: python examples/touchstone.py FILE [POLES]
"""

import sys

import numpy as np
import skrf
from skrf.vectorFitting import VectorFitting

import lqoid


def vector_fit(hertz, values, n_poles, new_hertz):
    """Return the response at `new_hertz`, and the number of states."""
    fit = VectorFitting(skrf.Network(frequency=skrf.Frequency.from_f(hertz, unit="Hz"), s=values))
    fit.vector_fit(n_poles_real=n_poles % 2, n_poles_cmplx=n_poles // 2)
    ports = range(values.shape[1])
    response = [[fit.get_model_response(i, j, new_hertz) for j in ports] for i in ports]
    return np.moveaxis(response, -1, 0), n_poles * len(ports)


def main(path, n_poles=4):
    data = lqoid.read_data(path)
    omega, n_ports = data["omega"].values, data.sizes.get("input", 1)
    hertz, values = omega / (2 * np.pi), data["h1"].values.reshape(-1, n_ports, n_ports)

    theirs, n_states = vector_fit(hertz[::2], values[::2], n_poles, hertz[1::2])
    model = lqoid.QuadBTEstimator(r=n_states).fit(data.isel(omega=slice(0, None, 2)))
    ours = model.rom_.H1(1j * omega[1::2])

    print(f"{n_ports} port(s), {len(omega)} frequencies; relative error on the held-out half:")
    for name, states, response in (("lqoid", model.r_, ours), ("vector fitting", n_states, theirs)):
        error = np.linalg.norm(response - values[1::2]) / np.linalg.norm(values[1::2])
        print(f"{name:16}{states:3} states  {error:.3e}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(sys.argv[1], *map(int, sys.argv[2:]))
