"""Several outputs, and several questions of the same runs."""

import math
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch
from study_support import assert_same, instant_advisor  # noqa: F401

from seqdesign_torch import (
    Emulate,
    KrigingFitter,
    Maximize,
    Minimize,
    Quantile,
    Simulator,
    Study,
    StudyError,
)

SQUARE = {"a": (0, 1), "b": (0, 1)}
OUTPUTS = {"gain": "dB", "cost": None}
instant = pytest.mark.usefixtures("instant_advisor")


def both(X):
    return torch.stack([X[:, 0], 2 * X[:, 1] - 1], 1)


def study(goal=None, outputs=OUTPUTS, **options):
    return Study(goal or Quantile(0.9, "gain"), SQUARE, outputs=outputs, seed=0, **options)


class ByName(Simulator):
    def run(self, number, row):
        return {"cost": 2 * row[1] - 1, "status": "fine", "gain": row[0]}


class InOrder(Simulator):
    def run(self, number, row):
        return row[0], 2 * row[1] - 1


@instant
@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize(
    "f",
    [
        both,
        lambda X: both(X).unbind(1),
        lambda X: {"cost": both(X)[:, 1], "gain": X[:, 0]},
        lambda X: pd.DataFrame(both(X).flip(1).numpy(), columns=["cost", "gain"]),
        ByName(),
        InOrder(),
    ],
    ids=["matrix", "tuple", "dict", "frame", "simulator's dict", "simulator's tuple"],
)
def test_every_form_gives_the_outputs_in_the_studys_order(f, threads):
    with ThreadPoolExecutor(2) as pool:
        result = study().run(f, 6, batch_size=2, executor=pool if threads else None)
    assert torch.equal(result.Y, both(result.X))
    assert (result.outputs, result.output, result.failed) == (["gain", "cost"], "gain", 0)


def test_a_goal_sees_only_its_output_and_only_that_is_fitted():
    fitted = []

    def fit(X, Y):
        fitted.append(Y)
        return KrigingFitter()(X, Y)

    result = study(Quantile(0.9, "cost"), model=fit).run(both, 8, progress=False)
    alone = study(Quantile(0.9), None, model=fit).run(lambda X: both(X)[:, 1], 8, progress=False)
    assert_same(alone, type(result)(**{**vars(result), "Y": result.Y[:, 1:]}))
    assert all(torch.equal(Y, alone.Y[: len(Y)]) for Y in fitted)


def test_a_run_that_lacks_one_output_keeps_the_others(tmp_path):
    def patchy(X):
        return {"gain": X[:, 0], "cost": torch.where(X[:, 0] > 0.6, math.nan, X[:, 1])}

    first = study(path=tmp_path / "j").run(patchy, 9, progress=False)
    lacking = [n for n, x in zip(first.numbers, first.X[:, 0], strict=True) if x > 0.6]
    assert (first.failed, int(first.Y.isnan().sum())) == (0, len(lacking))
    assert str(first).startswith("90% quantile of gain: ")
    assert first.estimate == pytest.approx(0.9, abs=1e-3)
    assert str(first).splitlines()[1].endswith(" dB")
    second = study(outputs=None, path=tmp_path / "j").result(Maximize(output="cost"))
    assert [(f.number, f.cause) for f in second.failures] == [(n, "cost was nan") for n in lacking]
    assert (second.runs, second.estimate) == (9, float(first.Y[:, 1].nan_to_num(0).max()))


def test_another_question_is_answered_from_the_same_runs_and_keeps_its_own_history(tmp_path):
    path = tmp_path / "j"
    first = study(path=path).run(both, 8, progress=False)
    assert not first.warnings
    before, other = path.read_bytes(), study(path=path).result(Quantile(0.25, "cost"))
    assert other.estimate == pytest.approx(-0.5, abs=2e-3)
    assert "another question (quantile of gain, alpha = 0.9)" in str(other)
    assert (len(other.history), path.read_bytes()) == (1, before)
    second = study(Emulate("cost"), path=path).run(both, 10, progress=False)
    assert [step.successes for step in second.history] == [8, 9, 10]
    back = study(path=path).run(both, 11, progress=False)
    assert [step.successes for step in back.history] == [6, 7, 10, 11]
    assert back.history[:2] == first.history[:2]


@instant
def test_the_only_output_may_be_given_a_name_later_and_others_be_added(tmp_path):
    path = tmp_path / "j"
    first = study(Minimize(), None, path=path).run(lambda X: X[:, 0], 6)
    named = study(Minimize(), ["gain"], path=path).run(lambda X: X[:, 0], 7)
    assert (named.history[:2], named.warnings) == (first.history[:2], [])
    wider = study(Minimize(output="gain"), path=path).run(both, 8)
    assert wider.Y.isnan().sum(0).tolist() == [0, 7]


def test_an_output_without_a_name_is_not_guessed_to_be_one_of_several(tmp_path):
    study(Minimize(), None, path=tmp_path / "j").run(lambda X: X[:, 0], 4, progress=False)
    with pytest.raises(ValueError, match=r"gain is missing from runs 0-3.*call it 'y'"):
        study(path=tmp_path / "j").result()


@instant
def test_a_mistyped_name_is_reported_and_the_other_outputs_are_kept():
    def f(X):
        return {"gain": X[:, 0], "costs": X[:, 1]}

    with pytest.warns(UserWarning, match="has no cost; it has gain, costs"):
        study().run(f, 6)
    needy = study(Minimize(output="cost"))
    with pytest.warns(UserWarning, match="No run"), pytest.raises(StudyError, match="are kept"):
        needy.run(f, 9)
    assert torch.equal(needy.Y[:, 0], needy.X[:, 0])
    assert needy.run(both, 9).runs == 9


def test_each_output_may_have_its_own_model():
    noisy = study(model={"cost": KrigingFitter(noise_variance=0.01)})
    assert float(noisy.run(both, 6, progress=False).model.noise_variance) == 0
    assert float(noisy.result(Emulate("cost")).model.noise_variance) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("goal", "options", "words"),
    [
        (Minimize(), {}, "must name its own"),
        (Minimize(output="gian"), {}, "Did you mean 'gain'"),
        (Minimize(output="gain"), {"outputs": None}, "Name the outputs"),
        (None, {"outputs": ["gain", "gain"]}, "different names"),
        (None, {"outputs": ["gain", "a"]}, "which is an input"),
        (None, {"outputs": ["gain", *map(str, range(50))]}, "from 1 to 50"),
        (None, {"model": {"gian": None}}, "model has 'gian'"),
    ],
)
def test_mistakes_are_refused_before_any_run(goal, options, words):
    with pytest.raises(ValueError, match=words):
        study(goal, **options)
