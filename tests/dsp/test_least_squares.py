import pickle

import numpy as np
import pytest

from noisecloud.dsp.least_squares import Covariance, FitFlag, LeastSquares, representative_sets


def problem(data, model, seed=0):
    rng = np.random.default_rng(seed)
    depth = np.linspace(0, 1, model)
    kernel = np.exp(-(((depth - rng.random((data, 1))) / 0.1) ** 2)) / model
    return rng, kernel, np.exp(-np.abs(depth - depth[:, None]) / 0.2)


@pytest.mark.parametrize("shape", [(12, 40), (60, 15)])
def test_equals_the_textbook_formula_while_data_come_and_go(shape):
    rng, kernel, prior = problem(*shape)
    data = rng.normal(size=(4, shape[0]))
    error = rng.uniform(0.5, 2, data.shape)
    data[1, ::3] = error[2, 1::2] = np.nan
    data[3] = np.nan
    found = pickle.loads(pickle.dumps(LeastSquares(kernel, prior))).solve(data, error / 2, 30, 2)
    for row in range(3):
        used = np.isfinite(data[row] + error[row])
        g, d, w = kernel[used], data[row, used], error[row, used] ** -2
        posterior = np.linalg.inv(g.T * w @ g + np.linalg.inv(30**2 * prior))
        model = posterior @ g.T @ (w * d)
        np.testing.assert_allclose(found.model[row], model, atol=1e-4)
        np.testing.assert_allclose(found.error[row], np.sqrt(np.diag(posterior)), rtol=1e-5)
        np.testing.assert_allclose(
            found.resolution[row], np.diag(posterior @ g.T * w @ g), atol=1e-6
        )
        np.testing.assert_allclose(found.predicted[row], kernel @ model, atol=1e-5)
        reduction = 1 - w @ (d - g @ model) ** 2 / (w @ d**2)
        assert found.misfit_reduction[row] == pytest.approx(reduction, abs=1e-6)
    assert all(np.isnan(part[3]).all() for part in found[:-1])
    assert (found.flag[3] == FitFlag.NO_DATA).all()


def test_a_covariance_as_a_function_and_a_part_of_the_model():
    rng, kernel, prior = problem(12, 40)
    data, wanted = rng.normal(size=(2, 12)), np.arange(5, 20)
    whole = LeastSquares(kernel, prior).solve(data, 1, 10)
    function = Covariance(lambda rows: rows @ prior, np.ones(40))
    part = LeastSquares(kernel, function, wanted=wanted).solve(data, 1, 10)
    for index in range(3):
        np.testing.assert_allclose(part[index], whole[index][:, wanted], atol=1e-9)


@pytest.mark.parametrize(("unit", "understated"), [(1, 1), (1e-7, 1), (1e4, 8)])
def test_the_damping_and_the_errors_of_the_simulation_are_found(unit, understated):
    rng, kernel, prior = problem(80, 50)
    truth = 3 * unit * rng.multivariate_normal(np.zeros(50), prior, 200)
    data = truth @ kernel.T + 0.02 * unit * rng.normal(size=(200, 80))
    error = 0.02 * unit / understated
    solver = LeastSquares(kernel, prior)
    chosen = solver.choose_damping(data, error)
    assert chosen.model_std == pytest.approx(3 * unit, rel=0.3)
    assert chosen.error_scale == pytest.approx(understated, rel=0.1)
    found = solver.solve(data, error, chosen.model_std, chosen.error_scale)
    assert np.std((found.model - truth) / found.error) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_quiet_sets_do_not_flatten_a_rare_event(seed):
    rng, kernel, prior = problem(80, 50, seed)
    truth = np.zeros((40, 50))
    truth[7] = rng.multivariate_normal(np.zeros(50), prior)
    data = truth @ kernel.T + 0.05 * rng.normal(size=(40, 80))
    solver = LeastSquares(kernel, prior)
    chosen = solver.choose_damping(data, 0.05)

    def cost(std):
        covariance = std**2 * kernel @ prior @ kernel.T + 0.05**2 * np.eye(80)
        return data[7] @ np.linalg.solve(covariance, data[7]) + np.linalg.slogdet(covariance)[1]

    # The event's own likelihood allows the damping, within two standard deviations.
    least = min(cost(std) for std in np.geomspace(0.1, 10, 30))
    assert cost(chosen.model_std) < least + 2.2**2


@pytest.mark.parametrize("stated", [50, 0.05])
def test_one_set_of_loud_noise_is_no_event(stated):
    rng, kernel, prior = problem(80, 50)
    data = rng.multivariate_normal(np.zeros(50), prior, 8) @ kernel.T
    data += np.c_[[50, *[0.05] * 7]] * rng.normal(size=data.shape)
    chosen = LeastSquares(kernel, prior).choose_damping(data, np.c_[[stated, *[0.05] * 7]])
    assert chosen.model_std / chosen.error_scale < 2


def test_the_l_curve_is_that_of_the_solutions():
    rng, kernel, prior = problem(30, 20)
    data = kernel @ np.sin(np.arange(20) / 3) + 0.01 * rng.normal(size=30)
    solver = LeastSquares(kernel, prior)
    chosen = solver.choose_damping(data, 0.005)
    for model_std, misfit, norm in list(zip(*chosen.curve, strict=True))[10:90:20]:
        model = solver.solve(data, 0.005, model_std, chosen.error_scale).model[0]
        residual = (data - kernel @ model) / (0.005 * chosen.error_scale)
        assert misfit == pytest.approx(np.sqrt(np.mean(residual**2)), rel=1e-3)
        assert norm == pytest.approx(np.sqrt(model @ np.linalg.solve(prior, model)), rel=1e-3)


def test_errors_of_zero_and_data_of_zero():
    _, kernel, prior = problem(30, 20)
    truth = np.sin(np.arange(20) / 3)
    data = np.array([0 * truth, truth]) @ kernel.T
    solver = LeastSquares(kernel, prior, kernel_error=0.01)
    chosen = solver.choose_damping(data, 0)
    found = solver.solve(data, 0, chosen.model_std, chosen.error_scale)
    np.testing.assert_allclose(found.model, [0 * truth, truth], atol=0.15)
    assert np.isfinite(found.error).all()
    assert np.isnan(solver.choose_damping(data[0], 0).model_std)


def narrow_probes(size):
    return np.exp(-0.5 * (np.arange(size) - np.arange(5, size, 5)[:, None]) ** 2)


@pytest.mark.parametrize("understated", [1, 30], ids=["noise", "what the kernel cannot fit"])
def test_a_change_that_the_data_miss_lies_within_the_errors(understated):
    misses = []
    for seed in range(8):
        rng, kernel, prior = problem(80, 50, seed)
        probes = narrow_probes(50)
        truth = 2 * probes[4] / np.linalg.norm(kernel @ probes[4])
        data = kernel @ truth + rng.normal(size=80)
        solver = LeastSquares(kernel, prior, probes=probes)
        chosen = solver.choose_damping(data, 1 / understated)
        found = solver.solve(data, 1 / understated, chosen.model_std, chosen.error_scale)
        misses.append(np.max(abs(found.model - truth) / found.error))
        assert (found.flag & FitFlag.POOR_FIT > 0).all() == (understated > 1)
    assert np.median(misses) < 3.5
    assert max(misses) < 5


def test_a_set_that_is_its_own_reference_has_no_say_in_the_damping():
    rng, kernel, prior = problem(80, 50)
    data = 2e-3 * kernel @ np.sin(np.arange(50) / 3) + 1e-4 * rng.normal(size=80)
    solver = LeastSquares(kernel, prior, kernel_error=0.2, rounding=1e-7)
    alone = solver.choose_damping(data, 1e-4)
    for size, error in [(1e-9, 0), (1e-12, 1e-13), (0, 0)]:
        both, errors = [size * rng.normal(size=80), data], np.c_[[error, 1e-4]]
        assert solver.choose_damping(both, errors)[:2] == alone[:2]
        assert not (solver.solve(both, errors, *alone[:2]).flag & FitFlag.POOR_FIT).any()
    assert solver.choose_damping(data * (1 + 1e-6), 1e-4).model_std == pytest.approx(alone[0], 1e-4)


def test_each_doubt_has_its_flag():
    rng, kernel, prior = problem(80, 50)
    kernel[:, 25:] = 0
    data = kernel @ np.sin(np.arange(50) / 3) + 0.003 * rng.normal(size=80)
    rows = [data, 20 * kernel @ np.sin(np.arange(50) / 3), data + 0.02 * rng.normal(size=80)]
    flag = LeastSquares(kernel, prior).solve(rows, 0.003, 1).flag
    assert flag[:, 10].tolist() == [0, FitFlag.OVERDAMPED, FitFlag.POOR_FIT]
    assert (flag[0, 40:] == FitFlag.UNRESOLVED).all()


def test_the_strongest_set_is_always_tried():
    strength = np.r_[0, np.nan, np.ones(1000)]
    strength[501] = 9
    chosen = representative_sets(strength)
    assert 501 in chosen
    assert chosen.min() > 1
    assert len(chosen) == 12
