"""Draw the one-page report of a fit to synthetic, noisy transfer functions.

Usage: python examples/fit_report.py [PICTURE]
docs/plots.md shows this picture: docs/images/fit-report.png.
"""

import sys

import numpy as np

import lqoid
from lqoid.datasets import add_noise, make_modal_structure
from lqoid.plotting import fit_report


def main(path="fit-report.png"):
    system = make_modal_structure(5, damping=0.03)
    clean = lqoid.sample_frequency(system, np.logspace(-0.5, 2.2, 100))
    data = add_noise(clean, 0.02, random_state=0)

    model = lqoid.QuadBTEstimator().fit(data)
    fit_report(model, data).savefig(path, dpi=72)
    print(model.summary())
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
