"""The criteria that the common rules are checked on. A new criterion joins `CRITERIA`."""

from dataclasses import dataclass, field
from typing import Any

import torch
from math_support import BOUNDS, points, response, stock_model

import seqdesign_torch as sd

RUNS = points(10)
SAMPLE = points(40, seed=1)
ENVIRONMENT = sd.Environment([1], [2.3, 3.0, 3.8], [1, 2, 1])
MODELS = ["kriging", "stock"]


def make_model(kind, scale=1.0, shift=0.0, dtype=torch.float64, device="cpu"):
    X, y = RUNS.to(device), (scale * response(RUNS) + shift).to(device)
    if kind == "stock":
        return stock_model(X, y).to(dtype)
    return sd.Kriging(X, y, lengthscale=[1.3, 0.9]).fit().to(dtype)


@dataclass(frozen=True)
class Case:
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    columns: int = 2
    optimised: bool = True  # the form that the loops optimise
    smooth: bool = True
    greedy: bool = True  # a batch's value is the mean of its points' values
    in_ax: bool = True

    @property
    def kind(self):
        return getattr(sd, self.name)

    @property
    def bounds(self):
        return BOUNDS[:, : self.columns]

    def points(self, *shape, seed=2):
        return points(torch.Size(shape).numel(), seed)[:, : self.columns].reshape(*shape, -1)

    def build(self, model, scale=1.0, shift=0.0, **more):
        options = self.options | more
        if "best_f" in options:
            options["best_f"] = scale * options["best_f"] + shift
        if "threshold" in options:
            options["threshold"] = scale * options["threshold"] + shift
        return self.kind(model, **options)

    def __str__(self):
        variants = [k for k in ("method", "repulsion") if k in self.options]
        return "-".join([self.name, *variants])


class Priced(Case):
    """With the second input as a fidelity, whose two ends are its levels."""

    def build(self, model, scale=1.0, shift=0.0, **more):
        low, high = BOUNDS[:, 1].tolist()
        sample = more.pop("X_mc", SAMPLE).clone()
        sample[..., 1] = high
        inner = Case("LogExcursionVariance", self.options | {"X_mc": sample})
        return self.kind(inner.build(model, scale, shift, **more), {low: 0.5, high: 1})


_QUANTILE = {"X_mc": SAMPLE, "alpha": 0.8}
_BEST = {"best_f": float(response(RUNS).max())}
_EXCURSION = {"X_mc": SAMPLE, "threshold": float(response(RUNS).mean())}
_AVERAGE = {"environment": ENVIRONMENT}
CRITERIA = [
    Case("QuantileVariance", _QUANTILE, optimised=False),
    Case("LogQuantileVariance", _QUANTILE),
    Case("QuantileProbability", _QUANTILE),
    Case("QuantileProbability", _QUANTILE | {"method": "bivariate"}, optimised=False),
    Case("ExcursionVariance", _EXCURSION, optimised=False, greedy=False),
    Case("LogExcursionVariance", _EXCURSION, greedy=False),
    Case("qAnalyticExpectedImprovement", _BEST, optimised=False, greedy=False),
    Case("qLogAnalyticExpectedImprovement", _BEST, greedy=False),
    Case("KnowledgeGradient", {"X_mc": SAMPLE}, optimised=False),
    Case("LogKnowledgeGradient", {"X_mc": SAMPLE}),
    Case("IntegratedExpectedImprovement", _AVERAGE, columns=1, optimised=False),
    Case("LogIntegratedExpectedImprovement", _AVERAGE, columns=1),
    Case("IntegratedPredictionError", _AVERAGE, optimised=False),
    Case("LogIntegratedPredictionError", _AVERAGE),
    Case("PseudoExpectedImprovement", {"bounds": BOUNDS}, optimised=False),
    Case("LogPseudoExpectedImprovement", {"bounds": BOUNDS}),
    Case("WeightedIntegratedVariance", {"X_mc": SAMPLE}, optimised=False),
    Case("LogWeightedIntegratedVariance", {"X_mc": SAMPLE}),
    Priced("CostWeighted", _EXCURSION, greedy=False, in_ax=False),
    Case("LogPosteriorVariance"),
    Case("LogPosteriorVariance", {"repulsion": True}),
    Case("LogExpectedImprovementForGlobalFit", smooth=False),
    Case("LogMutualInformation", {"candidates": SAMPLE}, smooth=False),
]


def each(condition=lambda case: True):
    return [case for case in CRITERIA if condition(case)]


def value_and_gradient(criterion, X):
    X = X.clone().requires_grad_()
    value = criterion(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]
