"""`noisy=True`."""

import numpy as np
import pytest

import jaxopt_simplex as js

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
BOX = js.Box(np.full(2, -2.0), 2.0)


def truth(x):
    return 1 + np.sum((np.asarray(x) - 0.7) ** 2, axis=-1)


def observed(seed, fun=truth):
    rng = np.random.default_rng(seed)
    return js.black_box(lambda x: fun(x) + rng.normal(0, 0.1, len(x)), vectorized=True)


@pytest.mark.parametrize(
    ("budget", "runs", "gap"),
    [(2000, 40, 0.005), (60, 30, 0.04)],
)
def test_the_mean_is_unbiased_and_its_error_bar_is_true(budget, runs, gap):
    results = [
        js.minimize(observed(k), BOX, noisy=True, max_evals=budget, key=k) for k in range(runs)
    ]
    scores = np.array([(r.fun - truth(r.x)) / r.fun_stderr for r in results])
    assert np.mean(np.abs(scores) < 2) >= 0.9
    assert abs(scores.mean()) < 0.5 and scores.std() > 0.6
    assert np.median([truth(r.x) - 1 for r in results]) < gap
    assert all(r.nfev <= budget and not r.success for r in results)
    assert "fresh evaluations" in results[0].message and "fun_stderr" in repr(results[0])


def test_it_finds_the_deeper_of_two_wells():
    def wells(x):
        return np.minimum(truth(2 * x + 3) - 0.5, truth(x))

    ends = [
        js.minimize(observed(k, wells), BOX, noisy=True, max_evals=2000, key=k) for k in range(10)
    ]
    assert sum(wells(np.asarray(end.x)) < 0.6 for end in ends) >= 8


def test_without_it_noise_is_no_success_and_is_pointed_out():
    result = js.minimize(observed(0), BOX)
    assert result.fun < 0.8 and not result.success and "Pass noisy=True" in result.message


def test_a_target_must_be_met_by_the_mean_under_constraints():
    def solve(f_target):
        rule = js.Constraint(js.black_box(np.sum), upper=1)
        lucky = observed(0, lambda x: -truth(x))
        return js.maximize(lucky, BOX, constraints=rule, noisy=True, f_target=f_target, restarts=2)

    met, missed = solve(-1.2), solve(-1.0)
    assert met.status == js.Status.TARGET_REACHED and missed.status == js.Status.MAX_EVALS
    assert met.x.sum() <= 1 and truth(met.x) == pytest.approx(1.08, abs=0.03)


def test_the_end_of_a_named_method_is_measured_afresh():
    result = js.minimize(observed(0), BOX, method=js.NelderMead(), noisy=True, max_evals=800)
    assert abs(result.fun - truth(result.x)) < 3 * result.fun_stderr < 0.05


def test_a_fit_under_noise_reports_the_mean_sum_of_squares():
    rng = np.random.default_rng(0)
    residuals = js.black_box(lambda x: np.r_[x - 0.7, 1] + rng.normal(0, 0.1, 3))
    fit = js.least_squares(residuals, BOX, noisy=True, max_evals=2000)
    # Each of the three residuals adds its variance to the sum.
    assert abs(fit.fun - truth(fit.x) - 0.03) < 3 * fit.fun_stderr < 0.1
    assert truth(fit.x) < 1.05 and fit.covariance is None
