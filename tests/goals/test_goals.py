"""Each goal's answer, against the truth."""

import numpy as np
import pytest
import torch
from scipy import stats
from study_support import SEED, on_most_seeds

from seqdesign_torch import (
    Emulate,
    Environment,
    Kriging,
    KrigingFitter,
    Maximize,
    Minimize,
    Quantile,
    Study,
    leave_one_out,
)
from seqdesign_torch.models.fitting import fit_single_task_gp
from seqdesign_torch.problems import PROBLEMS

SQUARE = {"a": (0, 1), "b": (0, 1)}
WEATHER = Environment(["b"], [0.1, 0.5, 0.9], [1, 1, 2])


def wave(X):
    return torch.sin(5 * X[:, 0]) + X[:, 1] ** 2


def chase(X):
    """Its mean over WEATHER is least at a = 0.6, where it is 0.11 + 0.3."""
    return (X[:, 0] - X[:, 1]) ** 2 + 0.5 * X[:, 1]


def run(goal, f, budget, inputs=SQUARE, batch_size=1, **options):
    study = Study(goal, inputs, seed=SEED.get(), **options)
    result = study.run(f, budget, batch_size=batch_size, progress=False)
    assert not result.warnings
    return result


def every_criterion():
    cheap = {"sample_size": 100, "num_candidates": 20}
    yield from (Quantile(0.8, criterion=name, **cheap) for name in Quantile.CRITERIA)
    yield Quantile(0.8, focus=False, polish=False, **cheap)
    yield from (Minimize(criterion=name) for name in Minimize.CRITERIA if name != "integrated")
    yield from (Maximize(WEATHER, criterion=name) for name in ("integrated", "random"))
    yield from (Emulate(criterion=name) for name in Emulate.CRITERIA)


@pytest.mark.parametrize("goal", list(every_criterion()), ids=lambda g: f"{g.label}-{g.criterion}")
def test_every_criterion_proposes_new_points_in_the_box_with_no_fallback(goal):
    study = Study(goal, SQUARE, n_init=8, seed=0)
    X = study.ask(8)
    study.tell(X, wave(X))
    points = torch.cat([X, study.ask(2), study.ask(1)])
    assert len(study.history) == 2
    assert ((points >= 0) & (points <= 1)).all()
    assert torch.pdist(points).min() > 1e-6


@on_most_seeds
def test_the_flood_quantile_is_within_its_target():
    flood, goal = PROBLEMS["flood"], Quantile(0.99)
    result = run(goal, flood, 60, flood.inputs, batch_size=3)
    assert flood.error(goal, result) < 0.15
    assert result.interval[0] < flood.truth(goal) < result.interval[1]
    assert flood.inputs["Q"].support()[1] >= result.X[:, 0].max()


@on_most_seeds
def test_a_rare_quantile_of_normal_inputs_matches_its_formula():
    inputs = {"a": stats.norm(), "b": stats.norm(1, 2)}
    result = run(Quantile(0.999), lambda X: (0.2 * X.sum(1)).exp(), 16, inputs)
    assert result.estimate == pytest.approx(np.exp(0.2 * stats.norm(1, 5**0.5).ppf(0.999)), 0.01)


@pytest.mark.parametrize("runs", [7, 14])
@on_most_seeds
def test_the_quantile_interval_matches_whole_paths(runs):
    """With few runs most of the table can cross the level; with more, little of it."""
    table = torch.from_numpy(np.random.default_rng(0).random((600, 2)))

    def model(X, Y):
        return Kriging(X, Y, lengthscale=0.6, variance=20.0)

    result = run(Quantile(0.8), wave, runs, table, n_init=runs, model=model)
    posterior = result.model.posterior(table)
    paths = np.random.default_rng(1).multivariate_normal(
        posterior.mean[:, 0].numpy(),
        posterior.covariance_matrix.numpy(),
        4000,
        method="eigh",
        check_valid="ignore",
    )
    quantiles = np.sort(paths)[:, 480]
    assert result.estimate == pytest.approx(float(posterior.mean[:, 0].sort().values[480]))
    assert result.posterior_mean == pytest.approx(quantiles.mean(), abs=0.15 * quantiles.std())
    low, high = np.quantile(quantiles, [0.025, 0.975])
    assert result.interval[0] < low + 0.3 * quantiles.std()
    assert result.interval[1] > high - 0.3 * quantiles.std()
    assert np.diff(result.interval) < 2.5 * (high - low)


@on_most_seeds
def test_batches_find_the_minimum_of_branin():
    branin = PROBLEMS["branin"]
    result = run(Minimize(), branin, 34, batch_size=4, n_init=10)
    assert result.estimate == float(result.Y.min()) == float(branin(result.best_x[None]))
    assert result.interval[0] <= branin.minimum <= result.estimate < branin.minimum + 0.01


@on_most_seeds
def test_with_noise_the_optimum_is_a_posterior_mean():
    rng = np.random.default_rng(SEED.get())

    def noisy(X):
        return -((X[:, 0] - 0.3) ** 2) + torch.from_numpy(rng.normal(0, 0.02, len(X)))

    fitter = KrigingFitter(noise_variance=None)
    result = run(Maximize(), noisy, 30, {"a": (0, 1)}, n_init=20, model=fitter)
    # The process's variance is 3e10 times the noise's, so the two sums round differently.
    best_mean = float(result.model.posterior(result.X).mean.max())
    assert result.estimate == pytest.approx(best_mean, abs=1e-6)
    assert result.interval[0] < 0 < result.interval[1]
    assert abs(result.estimate) < float(result.Y.max())


def test_a_run_outside_the_inputs_is_not_the_optimum():
    study = Study(Minimize(), SQUARE, seed=0)
    with pytest.warns(UserWarning, match="outside"):
        study.tell([[2.0, 2.0]], [-5.0])
    assert study.run(wave, 9, progress=False).best_x.max() <= 1


@pytest.mark.parametrize("model", [None, fit_single_task_gp], ids=["kriging", "stock"])
@on_most_seeds
def test_the_best_mean_response_is_found_in_batches(model):
    result = run(Minimize(WEATHER), chase, 18, batch_size=2, n_init=10, model=model)
    assert result.best_names == ["a"]
    assert float(result.best_x) == pytest.approx(0.6, abs=0.03)
    assert result.interval[0] < 0.41 < result.interval[1] < result.interval[0] + 0.05


@on_most_seeds
def test_small_improvements_in_a_row_stop_the_search():
    result = run(Minimize(WEATHER, tolerance=0.05, patience=3), chase, 40)
    gains = [step.gain for step in result.history if step.gain is not None]
    assert result.runs < 40
    assert max(gains[-2:]) <= 0.05 * max(gains)


@on_most_seeds
def test_an_emulator_stops_at_its_target_and_reports_its_errors():
    result = run(Emulate(tolerance=0.01), wave, 60)
    residuals = leave_one_out(result.model)[0] - result.Y[:, 0]
    assert result.runs < 60
    assert result.estimate == result.rmse == pytest.approx(float(residuals.square().mean().sqrt()))
    assert result.rmse <= 0.01
    assert result.q2 == pytest.approx(1 - float(residuals.square().mean() / result.Y.var(False)))


def test_a_discrete_input_keeps_its_values():
    inputs = {"a": (0, 1), "b": stats.binom(3, 0.4)}
    for goal in (Quantile(0.7), Minimize(), Emulate()):
        assert set(run(goal, wave, 9, inputs).X[:, 1].tolist()) <= {0, 1, 2, 3}


def test_a_table_is_used_up_before_any_row_is_repeated():
    table = torch.from_numpy(np.random.default_rng(0).random((12, 2)))
    result = Study(Quantile(0.5), table, seed=0).run(wave, 12, progress=False)
    assert torch.equal(result.X.unique(dim=0), table.unique(dim=0))
    assert result.estimate == pytest.approx(float(wave(table).sort().values[6]), abs=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Quantile(95), "alpha must lie strictly between 0 and 1"),
        (lambda: Quantile(1e-10), "alpha=1e-10 is too extreme"),
        (lambda: Quantile(0.9, criterion="var"), "criterion must be one of"),
        (lambda: Quantile(0.9, tolerance=-1), "tolerance must be"),
        (lambda: Quantile(0.9999, focus=False), "sample_size has"),
        (lambda: Minimize(WEATHER, criterion="joint"), "use 'integrated'"),
        (lambda: Minimize(criterion="integrated"), "needs an environment"),
        (lambda: Minimize([1]), "environment must be an Environment"),
        (lambda: Study(Minimize(WEATHER), {"a": (0, 1), "c": (0, 1)}), "names the input 'b'"),
        (lambda: Study(Quantile(0.99), torch.rand(50, 2)), "inputs has 50 points, too few"),
        (lambda: Study(Emulate(), SQUARE, device="cuda:99"), "device='cuda:99' cannot be used"),
        (lambda: Study(Emulate(), SQUARE, device="meta"), "device='meta' cannot be used"),
        (lambda: Study(Emulate(), SQUARE, model="kriging"), "model must be a function"),
        (lambda: Study(Emulate(), SQUARE).run(pytest.fail, 2), "budget must be at least 3"),
    ],
)
def test_bad_settings_are_refused_by_name(make, words):
    with pytest.raises(ValueError, match=words):
        make()
