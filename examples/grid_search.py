"""Choose the order and the number of nodes by cross-validation.

The data are synthetic, of order 6. The scores go to grid-search.png.
Usage: python examples/grid_search.py [FREQUENCIES]
"""

import sys

import numpy as np

import lqoid
from lqoid.datasets import add_noise, make_random_system
from lqoid.plotting import GridSearchDisplay


def main(n_frequencies=120):
    system = make_random_system(6)
    clean = lqoid.sample_frequency(system, np.logspace(-1.5, 1.5, n_frequencies))
    data = add_noise(clean, 0.01, random_state=0)

    # A fold trains on two thirds of the frequencies, and each side takes half of those.
    n_nodes = [n_frequencies // 6, n_frequencies // 4]
    search = lqoid.QuadBTEstimatorCV(r=[2, 4, 6, 8], n_nodes=n_nodes, cv=3).fit(data)

    print(f"chosen: {search.best_params_}, with a held-out R-squared of {search.best_score_:.6f}")
    print(search.summary())
    print(f"relative H2 error: {lqoid.metrics.h2_error(system, search, relative=True):.2e}")
    GridSearchDisplay.from_estimator(search).figure_.savefig("grid-search.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
