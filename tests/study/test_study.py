"""The bookkeeping of ask, tell and run."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from study_support import (
    BOX,
    Counted,
    InstantAdvisor,
    assert_same,
    instant_advisor,  # noqa: F401
    open_study,
    records,
    wave,
)

from seqdesign_torch import Minimize, Study
from seqdesign_torch.capacity import MAX_BATCH, MAX_RUNS
from seqdesign_torch.errors import StudyError
from seqdesign_torch.simulators.base import Simulator

pytestmark = pytest.mark.usefixtures("instant_advisor")


def test_asked_runs_are_pending_until_told_in_any_order():
    study = open_study()
    assert (study.X.shape, study.Y.shape, study.pending.shape) == ((0, 2), (0, 1), (0, 2))
    X = torch.cat([study.ask(2), study.ask()])
    assert X.dtype == torch.float64
    assert torch.equal(study.pending, X)
    study.tell(X[[2, 0]].numpy(), [5.0, 7.0])
    assert torch.equal(study.pending, X[[1]])
    assert torch.equal(study.X, X[[2, 0]])
    assert study.Y.tolist() == [[5.0], [7.0]]


def test_a_row_rounded_to_float32_settles_its_run():
    study = open_study()
    X = study.ask(3)
    study.tell(X.float(), wave(X.float()))
    assert not len(study.pending)
    assert torch.equal(study.X, X)


def test_other_rows_are_imported_even_where_float32_cannot_tell_them_apart():
    study = Study(Minimize(), {"time": (1e9, 1e9 + 10)}, seed=0)
    X = study.ask()
    study.tell(X + 0.5, [1.0])
    assert torch.equal(study.pending, X)
    assert torch.equal(study.X, X + 0.5)


def test_imported_rows_outside_the_inputs_are_kept_with_a_warning():
    study = open_study()
    with pytest.warns(UserWarning, match="1 of the 2 imported runs lie outside"):
        study.tell([[2.5, 0.5], [0.5, 2.5]], [1.0, 2.0])
    assert len(study.X) == 2


def test_a_row_told_twice_settles_one_run_and_is_then_a_repeat():
    study = open_study()
    X = study.ask(2)
    study.tell(X[[0, 0]], [1.0, 1.0])
    assert (len(study.X), len(study.pending)) == (2, 1)


@pytest.mark.parametrize(
    ("X", "Y", "causes", "message"),
    [
        ([[0.1, 0.2], [math.nan, 0.0]], [1, 2], None, "X has NaN or infinity in row 1"),
        ([[0.1, 0.2, 0.3]], [1], None, "X must have shape n x 2"),
        ([0.1, 0.2], [1], None, "X must have shape n x 2"),
        ([[0.1, 0.2]], [1, 2], None, "Y must have shape 1"),
        ([[0.1, 0.2]], ["high"], None, "Y must be"),
        ([[0.1, 0.2]], [math.nan], ["a", "b"], "causes must be"),
        ([[0.1, 0.2]], [math.nan], "a", "causes must be"),
        (np.zeros((MAX_RUNS + 1, 2)), np.zeros(MAX_RUNS + 1), None, "at most 5,000"),
    ],
)
def test_a_bad_tell_records_nothing(tmp_path, X, Y, causes, message):
    study = open_study(tmp_path / "j.jsonl")
    with pytest.raises(ValueError, match=message):
        study.tell(X, Y, causes=causes)
    assert (len(study.X), study.failures) == (0, [])
    assert not (tmp_path / "j.jsonl").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget must be"),
        ({"budget": 7.5}, "budget must be"),
        ({"budget": MAX_RUNS + 1}, "budget must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"batch_size": MAX_BATCH + 1}, "batch_size must be"),
        ({"executor": 4}, "executor must be"),
        ({"f": "model.py"}, "f must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(options, message):
    f = Counted()
    with pytest.raises(ValueError, match=message):
        open_study().run(**{"f": f, "budget": 5, **options})
    assert not f.calls


def test_bad_arguments_of_study_and_ask_are_named():
    for name, value in [("seed", -1), ("seed", 0.5), ("n_init", MAX_RUNS + 1), ("path", 3)]:
        with pytest.raises(ValueError, match=f"{name} must be"):
            Study(Minimize(), BOX, **{name: value})
    with pytest.raises(ValueError, match="goal must be"):
        Study(Minimize, BOX)
    for q in (0, MAX_BATCH + 1):
        with pytest.raises(ValueError, match="q must be"):
            open_study().ask(q)


def test_run_is_the_ask_tell_loop():
    study = open_study()
    for _ in range(9):
        X = study.ask()
        study.tell(X, wave(X))
    assert_same(open_study().run(wave, 9), study.result())


def test_the_budget_counts_imported_and_pending_runs_and_cuts_the_last_batch():
    study, f = open_study(), Counted()
    study.tell([[0.5, 0.5], [0.1, 0.1]], [1.0, math.nan])
    asked = study.ask()
    assert study.run(f, 11, batch_size=3).runs == 11
    assert [len(X) for X in f.calls] == [1, 3, 3, 2]
    assert torch.equal(f.calls[0], asked)
    assert study.run(f, 5).runs == 11


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y[:, None],
        torch.Tensor.numpy,
        torch.Tensor.tolist,
        list,
        torch.Tensor.requires_grad_,
    ],
)
def test_f_may_return_any_form_of_outputs(form):
    result = open_study().run(lambda X: form(wave(X)), 5, batch_size=2)
    assert torch.equal(result.Y[:, 0], open_study().run(wave, 5, batch_size=2).Y[:, 0])


def test_f_cannot_alter_the_recorded_inputs():
    result = open_study().run(lambda X: wave(X) + 0 * X.zero_()[:, 0], 5)
    assert_same(result, open_study().run(wave, 5))


@pytest.mark.parametrize("batch_size", [1, 3])
@pytest.mark.parametrize("f", [lambda X: X, lambda X: None, lambda X: "done"])
def test_a_wrong_output_at_the_first_call_is_an_error_that_costs_nothing(f, batch_size):
    study = open_study()
    with pytest.raises(ValueError, match=r"f must"):
        study.run(f, 6, batch_size=batch_size)
    assert (study.failures, len(study.pending)) == ([], batch_size)
    expected = open_study().run(wave, 6, batch_size=batch_size)
    assert_same(study.run(wave, 6, batch_size=batch_size), expected)


def test_the_bar_shows_the_estimate_and_can_be_hidden(capsys):
    result = open_study().run(wave, 6)
    shown = capsys.readouterr().err
    assert "6/6" in shown
    assert f"estimate {result.estimate:.6g}" in shown
    open_study().run(wave, 6, progress=False)
    assert capsys.readouterr() == ("", "")


def test_notes_are_warned_of_and_kept(tmp_path, monkeypatch):
    advise = InstantAdvisor.advise
    monkeypatch.setattr(
        InstantAdvisor, "advise", lambda *a, **k: advise(*a, **k)._replace(notes=["Fit failed."])
    )
    with pytest.warns(UserWarning, match="Fit failed"):
        open_study(tmp_path / "j.jsonl").run(wave, 3)
    assert open_study(tmp_path / "j.jsonl").result().warnings == ["Fit failed."]


def test_a_simulator_gets_numbers_and_each_run_of_a_batch_is_saved_as_it_ends(tmp_path):
    path, seen = tmp_path / "j.jsonl", []

    class Numbered(Simulator):
        stops = 0

        def run(self, number, row):
            seen.append((number, len(open_study(path).X)))
            if len(seen) == 3:
                raise KeyboardInterrupt
            return sum(row)

        def stop(self):
            self.stops += 1

    simulator = Numbered()
    with pytest.raises(KeyboardInterrupt) as caught:
        open_study(path).run(simulator, 6, batch_size=4)
    assert f"2 finished runs are saved in {path}. To resume" in caught.value.__notes__[0]
    assert simulator.stops == 1
    open_study(path).run(simulator, 6, batch_size=4)
    assert seen == [(0, 0), (1, 1), (2, 2), (2, 2), (3, 3), (4, 4), (5, 5)]
    assert [len(r["runs"]) for r in records(path) if r["event"] == "ask"] == [4, 2]
    assert simulator.stops == 1


def test_a_study_refuses_to_be_changed_from_inside_its_run():
    study = open_study()

    def f(X):
        with pytest.raises(StudyError, match="busy"):
            study.ask()
        return wave(X)

    assert study.run(f, 2).failed == 0


def test_simulators_need_no_torch():
    code = "import sys, seqdesign_torch.simulators.program;sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_warning_at_opening_names_the_users_line():
    with pytest.warns(UserWarning, match="read as 2 x d bounds") as caught:
        Study(Minimize(), [[0, 1], [2, 3]])
    assert caught[0].filename == __file__
