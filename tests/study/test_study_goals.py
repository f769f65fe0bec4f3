"""Whole studies, with real models and criteria, on small budgets."""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from scipy import stats
from study_support import BOX, Counted, assert_same, records, wave

from seqdesign_torch import Emulate, KrigingFitter, Maximize, Minimize, Quantile, Study
from seqdesign_torch.models.training_data import ConflictingRunsError

GOALS = [Quantile(0.9), Minimize(), Emulate()]
FIXTURE = Path(__file__).parents[1] / "data" / "journal_v1.jsonl"


def kind(goal):
    return type(goal).__name__


@pytest.mark.parametrize("goal", GOALS, ids=kind)
def test_a_study_reopened_at_every_step_equals_an_unbroken_one(tmp_path, goal):
    def reopen():
        return Study(goal, BOX, n_init=6, seed=3, path=tmp_path / "j")

    state = torch.get_rng_state()
    expected = Study(goal, BOX, n_init=6, seed=3).run(wave, 9)
    assert torch.equal(torch.get_rng_state(), state)
    with torch.random.fork_rng():
        torch.manual_seed(1)
        reopen().run(wave, 4)  # a budget below n_init, extended from here on
        for _ in range(5):
            reopen().ask()
            study = reopen()
            X = study.ask()
            study.tell(X, wave(X))
        assert_same(reopen().result(), expected)
    assert not torch.equal(Study(goal, BOX, n_init=6, seed=4).ask(), expected.X[:1])


def test_result_changes_nothing():
    def study(peek):
        study = Study(Minimize(), BOX, n_init=6, seed=0)
        for _ in range(2):
            X = study.ask(6 if not len(study.X) else 1)
            study.tell(X, wave(X))
            if peek:
                study.result()
        return study.ask()

    assert torch.equal(study(peek=True), study(peek=False))


COVARIANCE = [[1.0, 0.5], [0.5, 1.0]]
TABLE = np.random.default_rng(0).normal(size=(4000, 2))


@pytest.mark.parametrize(
    ("inputs", "quantile"),
    [
        (torch.tensor([[0.0, 0.0], [1.0, 1.0]]), 2 - math.sqrt(0.2)),
        ({"a": stats.norm(1, 3), "b": torch.distributions.Normal(0.0, 4.0)}, 1 + 5 * 1.28155),
        (stats.multivariate_normal([0, 0], COVARIANCE), math.sqrt(3) * 1.28155),
        (
            torch.distributions.MultivariateNormal(torch.zeros(2), torch.tensor(COVARIANCE)),
            math.sqrt(3) * 1.28155,
        ),
        (
            torch.distributions.Independent(torch.distributions.Gamma(torch.ones(2), 1.0), 1),
            stats.gamma(2).ppf(0.9),
        ),
        (TABLE, np.quantile(TABLE.sum(1), 0.9)),
    ],
    ids=["bounds", "dict", "scipy joint", "torch joint", "sampled", "table"],
)
def test_every_form_of_inputs_gives_its_quantile_and_resumes(tmp_path, inputs, quantile):
    study = Study(Quantile(0.9), inputs, n_init=10, seed=0, path=tmp_path / "j")
    result = study.run(lambda X: X.sum(1), 11)
    assert result.estimate == pytest.approx(quantile, rel=0.04)
    assert torch.equal(Study(Quantile(0.9), inputs, path=tmp_path / "j").X, result.X)


@pytest.mark.parametrize("goal", GOALS, ids=kind)
@pytest.mark.filterwarnings("ignore:All 5 runs so far")
def test_constant_outputs_give_that_constant_and_new_points(goal):
    result = Study(goal, BOX, n_init=5, seed=0).run(lambda X: [2.5] * len(X), 8)
    assert result.estimate == pytest.approx(0 if isinstance(goal, Emulate) else 2.5, abs=1e-9)
    assert torch.pdist((result.X - result.bounds[0]) / result.bounds.diff(dim=0)).min() > 0.1


def test_a_tolerance_stops_the_study_and_without_it_the_study_goes_on(tmp_path):
    def run(f, budget, **options):
        goal = Quantile(0.9, **options)
        return Study(goal, BOX, n_init=10, seed=0, path=tmp_path / "j").run(f, budget)

    result, f = run(wave, 40, tolerance=0.3), Counted()
    assert 10 <= result.runs < 40
    assert_same(run(f, 40, tolerance=0.3), result)
    assert not f.calls
    assert run(wave, result.runs + 1).runs == result.runs + 1


def test_a_custom_model_is_fitted_to_the_runs_and_returned():
    made = []

    def model(X, Y):
        made.append(SingleTaskGP(X, Y, torch.full_like(Y, 1e-4), input_transform=Normalize(2)))
        assert torch.allclose(Y[:, 0], wave(X))
        return made[-1].eval()

    result = Study(Maximize(), BOX, n_init=6, seed=0, model=model).run(wave, 8)
    assert [len(each.train_targets) for each in made] == [6, 7, 8]
    assert result.model is made[-1]


def test_a_fit_that_fails_sends_no_nan_to_the_simulator(tmp_path):
    def model(X, Y):
        raise RuntimeError("not positive definite")

    study = Study(Minimize(), BOX, n_init=5, seed=0, model=model, path=tmp_path / "j")
    X = study.ask(5)
    study.tell(X, wave(X))
    with pytest.warns(UserWarning, match="not positive definite"):
        assert study.ask(2).isfinite().all()
    assert "not positive definite" in records(tmp_path / "j")[-1]["notes"][0]


def test_conflicting_runs_stay_recorded_and_ask_for_noise(tmp_path):
    study = Study(Minimize(), BOX, n_init=5, seed=0, path=tmp_path / "j")
    X = study.ask(5)
    study.tell(X, wave(X))
    study.tell(X[:1], wave(X[:1]))
    assert study.result().runs == 6
    study.tell(X[:1], wave(X[:1]) + 1)
    for call in (study.ask, study.result):
        with pytest.raises(ConflictingRunsError, match="noise"):
            call()
    assert len(Study(Minimize(), BOX, path=tmp_path / "j").X) == 7


def test_a_result_needs_runs():
    with pytest.raises(ValueError, match="runs"):
        Study(Minimize(), BOX).result()


def test_more_workers_than_starting_runs_get_distinct_points():
    with ThreadPoolExecutor(2) as pool:
        study = Study(Minimize(), BOX, n_init=4, seed=0)
        result = study.run(wave, 9, batch_size=6, executor=pool)
    assert len(result.X.unique(dim=0)) == 9


def test_a_journal_of_format_1_still_resumes(tmp_path):
    """The fixture is never written again: it stands for the journals that users hold."""
    path = Path(shutil.copy(FIXTURE, tmp_path))
    study = Study(Quantile(0.9), BOX, path=path)
    assert (study.seed, study.n_init, len(study.X), len(study.pending)) == (7, 6, 8, 1)
    assert study.X[0].tolist() == [0.5, 0.25]
    assert torch.allclose(study.Y[:, 0], wave(study.X))
    assert [failure.cause for failure in study.failures] == ["timed out after 60 s"]
    assert study.history[-1].successes == 8
    pending, f = study.pending, Counted()
    result = study.run(f, 11)
    assert torch.equal(f.calls[0], pending)
    assert (len(f.calls), result.runs, result.failed) == (2, 11, 1)
    assert path.read_bytes().startswith(FIXTURE.read_bytes())


def test_the_answer_that_stops_a_study_is_not_fitted_again():
    thorough_fits = []

    class Counting(KrigingFitter):
        def refit(self, X, *args, thorough=False, **options):
            thorough_fits.extend([len(X)] if thorough else [])
            return super().refit(X, *args, thorough=thorough, **options)

    study = Study(Emulate(tolerance=0.05), {"a": (0, 1), "b": (0, 1)}, seed=0, model=Counting())
    result = study.run(lambda X: (3 * X[:, 0]).sin() + X[:, 1], 40, progress=False)
    assert result.runs < 40
    assert thorough_fits.count(result.runs) == 1
    again = study.result()
    assert again.model is not result.model
    assert (again.estimate, again.interval) == (result.estimate, result.interval)
