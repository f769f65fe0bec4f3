"""The studies that a release leaves in `tests/data/`, and what is noted of them.

Frozen files depend on these definitions: add to them, but change none.
"""

import json

import torch
from criteria_support import CRITERIA, make_model
from scipy import stats

import seqdesign_torch as sd
from seqdesign_torch.problems import PROBLEMS

INPUTS = {
    "a": {"low": 0, "high": 1, "unit": "mm"},
    "b": stats.lognorm(0.5),
    "n": {"low": 1, "high": 4, "step": 1},
}
OUTPUTS = {"u": "N", "v": None}
WEATHER = sd.Environment(["b"], [0.5, 1, 2], [1, 2, 1])
TOLERANCES = sd.Environment.tolerances({"a": (-0.02, 0.02)}, conditions={"b": (0.5, 2.0)})
GOALS = {
    "quantile": sd.Quantile(0.9, output="v"),
    "failure": sd.FailureProbability(sd.Limit("u", high=5), sd.Limit("v", low=1.5, high=9)),
    "minimize": sd.Minimize(output="u"),
    "maximize": sd.Maximize(output="v"),
    "constrained": sd.Minimize(output="u", subject_to=sd.Limit("v", low=3)),
    "mean_response": sd.Minimize(WEATHER, output="u"),
    "robust": sd.Minimize(
        TOLERANCES,
        output="u",
        subject_to=sd.Limit("v", low=3, probability=0.9),
        risk="cvar",
        alpha=0.8,
    ),
    "emulate": sd.Emulate(output="u"),
}


def two_outputs(X):
    a, b, n = X.T
    return {"u": (a - 0.3) ** 2 + b + n / 2, "v": 1 + a * b + n}


def open_study(name, path, **options):
    return sd.Study(GOALS[name], INPUTS, outputs=OUTPUTS, path=path, **options)


def contents(study):
    """All that a study shows without fitting a model, as JSON gives it back."""
    shown = {
        **{key: getattr(study, key) for key in ("names", "outputs", "seed", "n_init", "numbers")},
        "X": study.X.tolist(),
        "Y": [[None if y != y else y for y in row] for row in study.Y.tolist()],
        "pending": list(zip(study.pending_numbers, study.pending.tolist(), strict=True)),
        "failures": [(each.number, each.x, each.cause) for each in study.failures],
        "history": [(s.successes, s.estimate, s.interval, s.gain) for s in study.history],
    }
    return json.loads(json.dumps(shown))


def results():
    """Of each goal, from one study. It has no SciPy distribution, whose pickles may not last."""
    inputs = INPUTS | {"b": torch.distributions.LogNormal(torch.tensor(0.0).double(), 0.5)}
    study = sd.Study(GOALS["emulate"], inputs, outputs=OUTPUTS, seed=0, n_init=14)
    study.run(two_outputs, 14, progress=False)
    return {name: study.result(goal) for name, goal in GOALS.items()}


def examples():
    """An object of each public class, and of those that they hand out."""
    model, found = make_model("kriging"), results()
    result = found["emulate"]
    return {
        **{str(case): case.build(model) for case in CRITERIA},
        **{f"goal {name}": goal for name, goal in GOALS.items()},
        **{f"result {name}": each for name, each in found.items()},
        "Kriging": model,
        "KrigingFitter": sd.KrigingFitter(),
        "Environment": WEATHER,
        "Limit": sd.Limit(high=1),
        "GaussianCopula": sd.GaussianCopula({"a": (0, 1), "b": (0, 1)}, [[1, 0.5], [0.5, 1]]),
        "Program": sd.Program(["solver"]),
        "Study": open_study("emulate", None),
        "Failure": sd.Failure((0.0,), "timed out"),
        "Step": result.history[-1],
        "Problem": PROBLEMS["branin"],
        "Prediction": result.predict(result.X),
        "Sensitivity": result.sensitivity(),
    }
