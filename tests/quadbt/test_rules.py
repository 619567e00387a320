import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqoid
from lqoid import QuadBTEstimator, quadrature_nodes


@given(st.integers(2, 30))
def test_degrees_of_exactness(n):
    for rule, degree in (
        ("trapezoid", 1),
        ("clenshaw-curtis", n - 1),
        ("gauss-legendre", 2 * n - 1),
    ):
        nodes, weights = quadrature_nodes(rule, n, 0, 1)
        assert weights @ nodes**degree == pytest.approx(1 / (degree + 1), rel=1e-11)


@pytest.mark.parametrize("rule", ["clenshaw-curtis", "gauss-legendre"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_high_order_rule_gives_the_hankel_values(rule, stored):
    system = lqoid.LQOSystem(np.diag([-1.0, -3.0]), [1, 1], [1, 2], [[1, 0.5], [0.5, 2]])
    model = QuadBTEstimator(refine=None, quadrature="trapezoid" if stored else rule)
    nodes, weights = quadrature_nodes(rule, 50, 0, 15)
    model.fit(lqoid.sample_time(system, nodes, weights=weights if stored else None))
    np.testing.assert_allclose(model.singular_values_[:2], system.hankel_singular_values(), 1e-9)
    nodes, weights = quadrature_nodes(rule, 90, 1e-6, 1e7, scale="log")
    model.fit(lqoid.sample_frequency(system, nodes, True, weights=weights if stored else None))
    np.testing.assert_allclose(model.singular_values_[:2], system.hankel_singular_values(), 1e-4)


def test_foreign_nodes_warn(small):
    with pytest.warns(lqoid.LQOWarning, match="not those of the gauss-legendre rule"):
        QuadBTEstimator(quadrature="gauss-legendre").fit(
            lqoid.sample_frequency(small, np.logspace(-2, 2, 40))
        )


@pytest.mark.parametrize(
    ("n", "lower", "scale"), [(1, 1, "log"), (5, 0, "log"), (5, 3, "linear"), (5, 1, "x")]
)
def test_bad_requests(n, lower, scale):
    with pytest.raises(ValueError, match="got"):
        quadrature_nodes("trapezoid", n, lower, 2, scale=scale)
