import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOSystem, QuadBTEstimator, metrics

OMEGA = np.logspace(-2, 2, 40)


def test_h2_error_in_closed_form():
    first, second = LQOSystem([[-1]], [1], [1], [[3]]), LQOSystem([[-1]], [1], [1], [[1]])
    assert metrics.h2_error(first, second) == pytest.approx(1)
    assert metrics.h2_error(first, second, relative=True) == pytest.approx(2.75**-0.5)
    assert metrics.h2_error(first, first.replace(A=[[1]])) == np.inf
    with pytest.warns(lqoid.LQOWarning, match="feedthroughs differ"):
        metrics.h2_error(first, first.replace(D=1))


def test_kernel_error_of_a_wrong_gain(small):
    data = lqoid.sample_frequency(small, OMEGA)
    wrong = small.replace(C=1.25 * small.C, M=1.25 * small.M)
    assert metrics.kernel_error(wrong, data) == pytest.approx(0.25)


def test_output_error():
    assert metrics.output_error([3, 4, np.nan], [3, 3, 9], relative=True) == pytest.approx(0.2)
    with pytest.raises(ValueError, match=r"shape \(2, 1\), expected \(2,\)"):
        metrics.output_error([1, 2], [[1], [2]])


def test_kernel_scorers_see_through_a_pipeline(mimo):
    data = lqoid.sample_frequency(mimo, OMEGA)
    pipeline = make_pipeline(lqoid.ChannelSelector(outputs=1), QuadBTEstimator())
    second = mimo.replace(C=mimo.C[1], M=mimo.M[1], D=None, offset=None)
    for scorer in (metrics.neg_kernel_error_scorer, metrics.make_h2_scorer(second)):
        scores = cross_val_score(pipeline, data, scoring=scorer, error_score="raise")
        assert ((scores > -1e-9) & (scores <= 0)).all()


def test_output_scorer_gives_the_noise(small):
    rng = np.random.default_rng(0)
    t, u = 0.1 * np.arange(2000), rng.standard_normal(2000)
    records = lqoid.from_records(u, small.simulate(u, t) + 0.1 * rng.standard_normal(2000), t)
    assert metrics.neg_output_error_scorer(small, records) == pytest.approx(-0.1, rel=0.05)
    assert metrics.neg_output_error_scorer(small, records[1000:, ...]) == pytest.approx(
        -0.1, rel=0.1
    )


def search_results(candidates, metric="score"):
    """Give `cv_results_` of pairs of parameters and the scores of their folds."""
    params, scores = zip(*candidates, strict=True)
    folds = {f"split{k}_test_{metric}": x for k, x in enumerate(np.transpose(scores))}
    means, deviations = np.mean(scores, axis=1), np.std(scores, axis=1)
    return {
        "params": params,
        f"mean_test_{metric}": means,
        f"std_test_{metric}": deviations,
        **folds,
    }


def test_smallest_adequate_keeps_within_a_standard_error():
    # The best has a mean of 0.9 and a standard error of 0.02.
    candidates = [
        ({"fit__r": None, "fit__n_nodes": 5}, [0.88, 0.92]),
        ({"fit__r": 4, "fit__n_nodes": None}, [0.89, 0.89]),
        ({"fit__r": 4, "fit__n_nodes": 20}, [0.89, 0.89]),
        ({"fit__r": 4, "fit__n_nodes": (9, 30)}, [0.881, 0.881]),
        ({"fit__r": 2, "fit__n_nodes": 5}, [0.879, 0.879]),
        ({"fit__r": 1, "fit__n_nodes": 5}, [1.0, np.nan]),
    ]
    results = search_results(candidates)
    assert metrics.smallest_adequate(results) == 3
    picks = [metrics.smallest_adequate(results, tolerance=x) for x in (0, 0.015, np.inf)]
    assert picks == [0, 2, 4]
    assert metrics.smallest_adequate(search_results(candidates, "h2"), metric="h2") == 3
    for candidates, arguments, message in [
        ([({}, [1, 1])], {"tolerance": -1}, "tolerance must"),
        ([({}, [1, 1])], {"metric": "h2"}, r"\['score'\], got 'h2'"),
        ([({}, [1])], {}, "two folds"),
        ([({}, [np.nan, 1])], {}, "No candidate"),
    ]:
        with pytest.raises(ValueError, match=message):
            metrics.smallest_adequate(search_results(candidates), **arguments)


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@pytest.mark.parametrize("noise", [0, 0.01])
def test_smallest_adequate_finds_the_order(small, noise):
    data = lqoid.sample_frequency(small, np.logspace(-1, 1, 30))
    data = lqoid.datasets.add_noise(data, noise, random_state=0)
    grid, refit = {"r": [6, 4, 2]}, metrics.smallest_adequate
    assert GridSearchCV(lqoid.QuadBTEstimator(), grid, cv=3, refit=refit).fit(data).best_index_ == 1
