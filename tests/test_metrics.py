import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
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
