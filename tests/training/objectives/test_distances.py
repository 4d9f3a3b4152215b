import mpmath
import numpy as np
import pytest
from truth import DISTANCES, LAMBDAS

import thickbrick_coffea as tb
from thickbrick_coffea.training.paper.lloyd import boundary_ratios


@pytest.mark.parametrize("name", DISTANCES)
def test_values_are_accurate_at_any_ratio(name):
    ratios = np.geomspace(1e-10, 1e8, 73)
    with mpmath.workdps(60):
        exact = [float(DISTANCES[name](mpmath.mpf(7 * r), mpmath.mpf(7), mpmath)) for r in ratios]
    np.testing.assert_allclose(tb.Distance.named(name)(7 * ratios, 7.0), exact, rtol=1e-11)


@pytest.mark.parametrize("name", LAMBDAS)
def test_eventwise_contribution_is_the_papers(name):
    u, v = np.meshgrid(np.linspace(0, 0.98, 50), np.linspace(0, 1, 21))
    np.testing.assert_allclose(
        tb.Distance.named(name).eventwise(u, v), LAMBDAS[name](u, v), atol=1e-10
    )


@pytest.mark.parametrize("name", DISTANCES)
def test_empty_and_negative_cells_add_nothing(name):
    assert tb.Distance.named(name)([0, 0, -1, 1], [0, 2, 2, -1]).tolist() == [0, 0, 0, 0]


def test_signal_alone_adds_its_limit():
    values = [tb.Distance.named(name)(4.0, 0.0) for name in DISTANCES]
    assert values == [4, 4, 2, np.inf, np.inf, np.inf]


@pytest.mark.parametrize("reject", [True, False])
def test_order_of_strictness_in_thresholds(reject):
    ratios = np.sort(np.random.default_rng(0).lognormal(0, 2, (200, 3)), axis=1)
    boundaries = [
        boundary_ratios(tb.Distance.named(name), ratios, np.ones(3), np.True_, reject)
        for name in DISTANCES
    ]
    assert (np.diff(boundaries, axis=0) > 0).all()


@pytest.mark.parametrize("name", DISTANCES)
def test_boundaries_of_a_faint_signal_are_midway(name):
    found = boundary_ratios(
        tb.Distance.named(name), np.array([1e-8, 3e-8]), np.ones(2), np.True_, True
    )
    np.testing.assert_allclose(found, [0.5e-8, 2e-8], rtol=1e-6)


@pytest.mark.parametrize(("nu", "sign"), [(0.5, -1), (0.2, -1), (2, 1), (-1, 1)])
def test_classify_family(nu, sign):
    assert tb.Distance.classify(nu)(3.0, 5.0) == pytest.approx(sign * 3**nu * 5 ** (1 - nu))


def test_a_users_function_of_purity():
    own = tb.Distance.from_purity("square", lambda p: p * p, lambda p: 2 * p)
    assert own(3.0, 5.0) == pytest.approx(9 / 8)
    assert own.eventwise(0.3, 0.6) == pytest.approx(LAMBDAS["neyman"](0.3, 0.6))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tb.Distance.classify(0), "nu = 0"),
        (lambda: tb.Distance.classify(1), "nu = 1"),
        (lambda: tb.Distance("root", np.sqrt, lambda r: 0.5 / np.sqrt(r)), "convex"),
        (lambda: tb.Distance("slip", np.square, lambda r: r), "derivative"),
        (lambda: tb.Distance.named("pearsons"), "Did you mean 'pearson'"),
    ],
)
def test_bad_distances_are_refused(make, words):
    with pytest.raises(tb.InputError, match=words):
        make()
