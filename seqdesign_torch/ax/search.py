"""Ax's search, with what it lacks for these criteria: candidates, categories, environments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch_base import TorchOptConfig
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, PosteriorList
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..acquisition.ax_checks import parameter_of
from ..acquisition.emulation import LogExpectedImprovementForGlobalFit, LogMutualInformation
from ..acquisition.integrated import (
    IntegratedExpectedImprovement,
    LogIntegratedExpectedImprovement,
    LogIntegratedPredictionError,
)
from ..models.adapter import bends_output

Held = dict[int, float]  # from a column to its value
# Their values jump, so they are compared at candidates and not climbed.
_JUMPING = (LogMutualInformation, LogExpectedImprovementForGlobalFit)
_INTEGRATED = (IntegratedExpectedImprovement, LogIntegratedExpectedImprovement)


def _one_hot(columns: Sequence[str]) -> list[int]:
    return [i for i, column in enumerate(columns) if parameter_of(column) != column]


def needs_pool(criterion: type, columns: Sequence[str]) -> bool:
    """Whether the search needs allowed points, `n x d`, as its option "pool"."""
    return criterion in _JUMPING or bool(_one_hot(columns))


class _WeightedSum(ScalarizedPosteriorTransform):
    """Of a list of models such as `Kriging` too, which BoTorch adds up at single points only."""

    def forward(self, posterior: Any, X: Tensor | None = None) -> GPyTorchPosterior:
        if not isinstance(posterior, PosteriorList):
            return super().forward(posterior, X)
        terms = [
            (w, p.distribution) for w, p in zip(self.weights, posterior.posteriors, strict=True)
        ]
        mean = sum(w * normal.mean for w, normal in terms)
        covariance = sum(normal.lazy_covariance_matrix * w**2 for w, normal in terms)
        return GPyTorchPosterior(MultivariateNormal(mean, covariance))


class CriterionAcquisition(Acquisition):
    """Saved clients hold this class's name."""

    acqf: AcquisitionFunction
    X_pending: Tensor | None

    def __init__(self, torch_opt_config: TorchOptConfig, **arguments: Any) -> None:
        # Ax overlooks trials with other fixed parameters, or a rounding error past a constraint.
        config = replace(torch_opt_config, fixed_features=None)
        if config.linear_constraints is not None:
            A, b = config.linear_constraints
            sizes = A.new_tensor(arguments["search_space_digest"].bounds).abs().amax(1, True)
            config = replace(config, linear_constraints=(A, b + 1e-6 * A.abs() @ sizes))
        super().__init__(torch_opt_config=config, **arguments)

    def _construct_botorch_acquisition(
        self, botorch_acqf_class: type, botorch_acqf_options: dict[str, Any], model: Model
    ) -> AcquisitionFunction:
        options, weights = dict(botorch_acqf_options), self._objective_weights[0]
        output, single = int(weights.abs().argmax()), weights.count_nonzero() == 1
        if "best_f" in options and single and not bends_output(model, output):
            # q-EI then sees the metric times its weight.
            options["best_f"] *= float(weights[output])
        # Without the training data, from which the constructor would guess at Ax's transforms.
        arguments = get_acqf_input_constructor(botorch_acqf_class)(
            model=model,
            bounds=self.search_space_digest.bounds,
            X_baseline=self.X_observed,
            X_pending=self.X_pending,
            posterior_transform=(ScalarizedPosteriorTransform if single else _WeightedSum)(weights),
            **options,
        )
        return botorch_acqf_class(**arguments)

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        fixed_features: Held | None = None,
        **search: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`n x d` points, each with those before it pending; their values; and their weights."""
        criterion, fixed, values = self.acqf, fixed_features or {}, []
        points: list[Tensor] = []
        for _ in range(n):
            if points:
                running = [] if self.X_pending is None else [self.X_pending]
                self.X_pending = torch.cat([*running, points[-1]])
                criterion.set_X_pending(self.X_pending)
            if isinstance(criterion, _JUMPING):
                point = self._best_of(self._matching(self.options["pool"], fixed))
            else:
                point = self._climb(fixed, search)
            if isinstance(criterion, _INTEGRATED):
                point = self._with_best_environment(point, fixed, search)
            points.append(point)
            values.append(self.evaluate(point[None]).detach())
        return torch.cat(points), torch.cat(values), points[0].new_ones(n)

    def _with_best_environment(self, point: Tensor, fixed: Held, search: dict[str, Any]) -> Tensor:
        """At the point's controls, the run that tells most about their mean response."""
        criterion, search = self.acqf, dict(search)
        environment = self.botorch_acqf_classes_with_options[0][1]["environment"]
        controls = {i: x for i, x in enumerate(point[0].tolist()) if i not in environment.dims}
        held = fixed | controls
        for kind in ("inequality_constraints", "equality_constraints"):
            # BoTorch finds no room inside a constraint whose columns are all held.
            live = [c for c in search[kind] or [] if not held.keys() >= set(c[0].tolist())]
            search[kind] = live or None
        self.acqf = self._construct_botorch_acquisition(
            LogIntegratedPredictionError, {"environment": environment}, self._model
        )
        try:
            return self._climb(held, search)
        except SearchSpaceExhausted:  # of these controls only
            return point
        finally:
            self.acqf = criterion

    def _climb(self, held: Held, search: dict[str, Any]) -> Tensor:
        """Ax's search in the columns that are not held, `1 x d`."""
        digest = self.search_space_digest
        one_hot, dim = _one_hot(digest.feature_names), len(digest.bounds)
        # Ax would climb between the categories, where the variance is greatest, and then round.
        if free := [i for i in one_hot if i not in held]:
            pool = self.options["pool"].clone()
            pool[:, list(held)] = pool.new_tensor(list(held.values()))
            best = self._best_of(pool)[0]
            held = held | {i: float(best[i]) for i in free}
        if len(held) == dim:
            return torch.tensor([[held[i] for i in range(dim)]], dtype=self.dtype)
        # Ax removes from these options what one kind of search does not take.
        search = search | {"optimizer_options": dict(search["optimizer_options"])}
        return super().optimize(1, digest, fixed_features=held or None, **search)[0]

    def _matching(self, pool: Tensor, fixed: Held) -> Tensor:
        rows = pool[:, list(fixed)].isclose(pool.new_tensor(list(fixed.values())), atol=0).all(1)
        if not rows.any():
            raise ValueError("candidates has no row with the fixed parameters' values; add some.")
        return pool[rows]

    @torch.no_grad()
    def _best_of(self, pool: Tensor) -> Tensor:
        """The best row that is no trial yet, `1 x d`."""
        tried = torch.cat([X for X in (self.X_observed, self.X_pending) if X is not None])
        width = pool.new_tensor(self.search_space_digest.bounds).diff()[:, 0]
        distances = torch.cdist(pool / width, tried / width, p=torch.inf)
        new = pool[distances.amin(1) > 1e-9].unique(dim=0)
        if not len(new):
            raise SearchSpaceExhausted("Every candidate is a trial already.")
        return new[self.evaluate(new[:, None]).argmax()][None]
