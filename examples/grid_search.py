"""Choose the order and the number of nodes with scikit-learn's GridSearchCV.

The data are synthetic, of order 6. The scores go to grid-search.png.
Usage: python examples/grid_search.py [FREQUENCIES]
"""

import sys
import tempfile
import warnings

import numpy as np
from sklearn.model_selection import GridSearchCV

import lqoid
from lqoid.datasets import add_noise, make_random_system
from lqoid.metrics import smallest_adequate
from lqoid.plotting import GridSearchDisplay


def main(n_frequencies=120):
    system = make_random_system(6)
    clean = lqoid.sample_frequency(system, np.logspace(-1.5, 1.5, n_frequencies))
    data = add_noise(clean, 0.01, random_state=0)

    # A fold trains on two thirds of the frequencies, and each side takes half of those.
    grid = {"r": [2, 4, 6, 8], "n_nodes": [n_frequencies // 6, n_frequencies // 4]}
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        # Orders that are too low or too high warn, in every fold.
        warnings.simplefilter("ignore", lqoid.LQOWarning)
        model = lqoid.QuadBTEstimator(memory=folder)
        search = GridSearchCV(model, grid, cv=3, refit=smallest_adequate).fit(data)

    score = search.cv_results_["mean_test_score"][search.best_index_]
    print(f"chosen: {search.best_params_}, with a held-out R-squared of {score:.6f}")
    print(search.best_estimator_.summary())
    print(f"relative H2 error: {lqoid.metrics.h2_error(system, search, relative=True):.2e}")
    GridSearchDisplay.from_estimator(search).figure_.savefig("grid-search.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
