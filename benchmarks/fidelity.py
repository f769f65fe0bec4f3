"""Coarse and fine runs against fine runs alone, at a cost of four fine runs an input."""

import warnings
from functools import partial
from statistics import geometric_mean

import torch
from botorch.acquisition import PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.fixed_feature import FixedFeatureAcquisitionFunction
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import AffineFidelityCostModel, SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from campaign import run_campaign
from fidelity_problems import (
    COARSE_MESH,
    FINE_MESH,
    PAIRS,
    UNRELATED,
    USEFUL,
    bracket,
    greatest,
    sample,
)
from gpytorch.mlls import ExactMarginalLogLikelihood
from mixed import lightest_bracket

import seqdesign_torch as sd

SHARE, RUNS_AN_INPUT, TAIL = 0.1, 4, 0.05
# Errors below this share of the outputs' deviation, or of the answer, all count as this.
FLOOR = 1e-4


def studied(goal, name, seed, both):
    pair = PAIRS[name]
    inputs = {f"x{i}": (0, 1) for i in range(pair.dim)}
    inputs["level"] = sd.Fidelity({0: SHARE, 1: 1}) if both else {"value": 1}
    study = sd.Study(goal, inputs, seed=seed)
    return study.run(pair.simulator, RUNS_AN_INPUT * pair.dim, progress=False)


def row(result, truth, error):
    low, high = result.interval
    slack, level = 1e-9 * abs(truth), result.X[:, -1]
    return {
        "error": float(error),
        "held": bool(low - slack <= truth <= high + slack),
        "width": (high - low) / abs(truth),
        "fine": int((level == level.max()).sum()),
        "runs": result.runs,
        "dropped": any(not x.is_used for x in result.details.get("levels", ())),
        "warnings": result.warnings,
    }


def emulator(name, seed, both):
    result, (U, y) = studied(sd.Emulate(), name, seed, both), sample(name)
    found = result.predict(torch.nn.functional.pad(U[:4096], (0, 1), value=1))
    rmse, y = float((found.mean - y[:4096]).square().mean().sqrt()), y[:4096]
    bands = float(((found.low <= y) & (y <= found.high)).double().mean())
    return row(result, rmse, rmse / y.std()) | {"bands": bands}


def failure(name, seed, both):
    limit = sd.Limit(high=float(sample(name)[1].quantile(1 - TAIL)))
    result = studied(sd.FailureProbability(limit), name, seed, both)
    return row(result, TAIL, abs(result.estimate / TAIL - 1))


def quantile(name, seed, both):
    result, y = studied(sd.Quantile(1 - TAIL), name, seed, both), sample(name)[1]
    truth = float(y.quantile(1 - TAIL))
    return row(result, truth, abs(result.estimate - truth) / y.std())


def lightest(name, seed, both):
    """The bracket of the configs. Its unrelated level has waves for the stress and the sag."""
    inputs = {"h0": (20, 120), "h1": (8, 120), "th": (2, 20)}
    inputs["material"] = {"values": list(bracket.MATERIALS)}
    inputs["mesh"] = (
        sd.Fidelity({COARSE_MESH: SHARE, FINE_MESH: 1}) if both else {"value": FINE_MESH}
    )

    def simulator(X):
        found = {key: X.new_tensor(y) for key, y in bracket.bracket(X).items()}
        waves = ((X[:, 0] / 20 + 1).cos() * (X[:, 1] / 28).sin()).exp()
        for key in found if name in UNRELATED else ():
            found[key] = found[key].where(
                X[:, 4] == FINE_MESH, waves * (700 if key == "mass" else 1)
            )
        return found

    goal = sd.Minimize(
        output="mass", subject_to=[sd.Limit("stress", high=1), sd.Limit("sag", high=2)]
    )
    settings = {"outputs": ["mass", "stress", "sag"], "constraints": ["h1 <= h0", "h0 / th <= 15"]}
    study = sd.Study(goal, inputs, seed=seed, **settings)
    result, least = study.run(simulator, RUNS_AN_INPUT * 4, progress=False), lightest_bracket()
    return row(result, least, result.estimate / least - 1 if result.feasible else 10)


def optimum(name, seed, both):
    if name.startswith("bracket"):
        return lightest(name, seed, both)
    result, best = studied(sd.Maximize(), name, seed, both), greatest(name)
    return row(result, best, (best - result.estimate) / sample(name)[1].std())


def stock_optimum(name, seed):
    """From our starting design. Its last run is a fine one, at the best of its model's mean."""
    pair, d = PAIRS[name], PAIRS[name].dim
    inputs = {f"x{i}": (0, 1) for i in range(d)} | {"level": sd.Fidelity({0: SHARE, 1: 1})}
    study = sd.Study(sd.Maximize(), inputs, seed=seed)
    X, box = study.ask(study.n_init + 3), torch.tensor([[0.0] * (d + 1), [1.0] * (d + 1)]).double()
    prices = AffineFidelityCostModel({d: 1 - SHARE}, fixed_cost=SHARE)
    torch.manual_seed(seed)
    while True:
        model = SingleTaskMultiFidelityGP(X, pair.simulator(X)[:, None], data_fidelities=[d])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), d + 1, [d], [1.0])
        peak, value = optimize_acqf(mean, box[:, :d], 1, num_restarts=5, raw_samples=256)
        left = RUNS_AN_INPUT * d - 1 - float(prices(X).sum()) + 1e-6
        if not (levels := [{d: x} for x, cost in ((0.0, SHARE), (1.0, 1)) if cost <= left]):
            break
        criterion = qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=16,
            current_value=value,
            cost_aware_utility=InverseCostWeightedUtility(prices),
            project=partial(project_to_target_fidelity, target_fidelities={d: 1.0}, d=d + 1),
        )
        options = {"maxiter": 25, "num_inner_restarts": 4, "raw_inner_samples": 128}
        search = {"num_restarts": 2, "raw_samples": 32, "options": options}
        X = torch.cat(
            [X, optimize_acqf_mixed(criterion, box, 1, fixed_features_list=levels, **search)[0]]
        )
    best = pair.fine(torch.cat([X[X[:, d] == 1, :d], peak])).max()
    return {"error": float((greatest(name) - best) / sample(name)[1].std()), "runs": len(X) + 1}


GOALS = {"emulator": emulator, "failure": failure, "quantile": quantile, "optimum": optimum}
METHODS = {
    **{goal: (partial(study, both=True), PAIRS) for goal, study in GOALS.items()},
    **{f"{goal}, fine": (partial(study, both=False), USEFUL) for goal, study in GOALS.items()},
    "stock": (stock_optimum, ["currin", "hartman3"]),
}


def print_table(rows):
    def ratio(method, name, against):
        own, fine = (
            {x["seed"]: max(x["error"], FLOOR) for x in rows if (x["method"], x["name"]) == key}
            for key in ((method, name), (f"{against}, fine", name.split(",")[0]))
        )
        return geometric_mean([own[k] / fine[k] for k in own.keys() & fine.keys()] or [torch.nan])

    for method in [*GOALS, "stock"]:
        for names in (USEFUL, UNRELATED):
            names = [name for name in names if name in METHODS[method][1]]
            if own := [x for x in rows if x["method"] == method and x["name"] in names]:
                ratios = [ratio(method, x, method.replace("stock", "optimum")) for x in names]
                each = ", ".join(f"{name} {x:.2f}" for name, x in zip(names, ratios, strict=True))
                held, dropped = (sum(x.get(key, 0) for x in own) for key in ("held", "dropped"))
                seconds = sum(x["seconds"] for x in own) / len(own)
                print(
                    f"{method}: {geometric_mean(ratios):.2f} ({each}). Of {len(own)}, {held} hold "
                    f"and {dropped} drop the level. {seconds:.1f} s"
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(run_campaign(METHODS, __doc__))
