"""From noisy input/output records to a model, with the order chosen by cross-validation.

The records are synthetic. Usage: python examples/records_pipeline.py [STEPS]
"""

import sys

import numpy as np
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import lqoid
from lqoid.datasets import add_noise, make_random_system


def main(steps=2000):
    system = make_random_system(3).replace(offset=0.5)
    t = 0.2 * np.arange(steps)
    inputs = np.random.default_rng(0).standard_normal((2, steps))
    clean, test = (lqoid.from_records(u, system.simulate(u, t), t) for u in inputs)
    train = add_noise(clean, 0.05, kind="absolute", random_state=7)

    search = GridSearchCV(lqoid.QuadBTEstimator(), {"r": [1, 2, 3]}, cv=TimeSeriesSplit(2))
    search.fit(train)

    print("held-out R-squared for r = 1, 2, 3:", search.cv_results_["mean_test_score"].round(4))
    model = search.best_estimator_.rom_
    print(model)
    print("poles found:", model.poles.round(3))
    print("true poles: ", system.poles.round(3))
    print(f"R-squared on a new input, without noise: {search.score(test):.6f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
