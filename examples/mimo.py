"""Fit two inputs and three quadratic outputs, and predict with named channels.

The data are synthetic. Usage: python examples/mimo.py [MODES]
"""

import sys

import numpy as np
import xarray as xr

import lqoid
from lqoid.datasets import make_modal_structure


def main(n_modes=8):
    system = make_modal_structure(n_modes, n_inputs=2, n_outputs=3, damping=0.05).replace(
        input_labels=["left", "right"], output_labels=["root", "middle", "tip"]
    )
    data = lqoid.sample_frequency(system, np.logspace(-1, 2.5, 12 * n_modes))
    print("h2 has the dimensions", dict(data["h2"].sizes))

    model = lqoid.QuadBTEstimator().fit(data)
    print(model.summary())

    # Channels go by name, so their order does not matter.
    t = np.linspace(0, 10, 2001)
    left, right = np.sin(3 * t), np.cos(7 * t)
    u = xr.DataArray([right, left], {"input": ["right", "left"], "time": t})
    predicted, true = model.predict(u), system.simulate(np.column_stack([left, right]), t)
    for name, y in zip(system.output_labels, true.T, strict=True):
        error = lqoid.metrics.output_error(y, predicted.sel(output=name), relative=True)
        print(f"relative error at the {name}: {error:.1e}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
