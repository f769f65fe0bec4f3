"""Strategies that choose q points to run together, in search of an optimum."""

import inspect
from collections.abc import Callable
from functools import cached_property, partial, wraps
from typing import Any, ParamSpec

import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs.space import Space
from ..models.adapter import empty_like_model, moments_of, on_own_scale
from ..models.moments import Moments
from ..models.output_scale import PLAIN, as_level
from ..models.posterior import joint_moments
from ..numerics.checks import as_count, as_pending
from ..numerics.chunks import map_rows
from ..numerics.linalg import sequential_cholesky
from ..numerics.modes import outside_inference
from ..numerics.multipoint import MAX_POINTS, log_multipoint
from ..numerics.normal import log_expected_improvement, sobol_normal
from .ascent import Score, ascend, best_point, penalised, space_of
from .greedy import greedy

_SPREAD, _NEARBY, _BEST_RUNS = 1024, 512, 5
_SEARCH_LATTICE = 128
_DRAWS = 128
# With more points held than this, the closed form costs far more than the simulated gain.
_MOST_HELD = 7
P = ParamSpec("P")
_ARGUMENTS = """

    The points differ from each other, from the pending points and, without noise, from the runs.

    Args:
        model: any Gaussian model that keeps its runs. Its hyperparameters stay as they are.
        bounds: `2 x d`.
        best_f: the value to improve on. By default the best output so far, or with noise the best
            posterior mean at the runs.
        maximize: whether larger outputs are better.
        output: the index of the output, if the model has several.
        X_pending: `m x d` points that are running already.
        seed: of the search; torch's random state is neither read nor changed.
    """


class BatchSearch:
    """One request for a batch. The arguments are those of the strategies below."""

    def __init__(
        self,
        model: Model,
        bounds: Tensor | Space,
        q: int,
        *,
        best_f: float | Tensor | None = None,
        maximize: bool = True,
        output: int | None = None,
        X_pending: Tensor | None = None,
        seed: int = 0,
    ) -> None:
        self.q = as_count(q, "q")
        own, scale = on_own_scale(model, output)
        self.moments = moments = moments_of(own)
        self.dtype, device = empty_like_model(model).dtype, moments.X.device
        self.runs = runs = moments.runs
        self.sign = 1.0 if maximize else -1.0
        self.pending = as_pending(X_pending, moments.X)
        space = space_of(bounds, seed, moments.dim, model).excluding(self.pending)
        self.space = space if moments.noisy else space.excluding(runs.X)
        merit = self.sign * (moments.mean(runs.X) if moments.noisy else runs.y)
        # Like `merit`, the threshold is signed so that larger is better.
        self.threshold = merit.max()
        if best_f is not None:
            self.threshold = self.sign * scale(as_level(best_f, "best_f", scale, device))
        self.candidates = self._candidates(merit)

    def _candidates(self, merit: Tensor) -> Tensor:
        space, runs = self.space, self.runs.X
        inside = ((runs >= space.bounds[0]) & (runs <= space.bounds[1])).all(1)
        points = space.candidates(max(_SPREAD, 4 * self.q))
        if inside.any():
            best = runs[inside][merit[inside].argsort(descending=True)[:_BEST_RUNS]]
            points = torch.cat([points, space.around(best, _NEARBY)])
        return points

    def _pick(self, score: Score, space: Space, candidates: Tensor, maxiter: int) -> Tensor:
        return best_point(score, space, candidates, maxiter=maxiter, ftol=1e-5)[0]

    def _log_ei(self, moments: Moments, threshold: Tensor) -> Score:
        def score(X: Tensor) -> Tensor:
            points = moments.project(X[:, 0])
            sd = points.variance.clamp_min(moments.floor / 4).sqrt()
            return log_expected_improvement(self.sign * points.mean - threshold, sd)

        return partial(map_rows, score, row_cost=len(moments.y))

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean above the threshold, and the covariance, at `... x m x d` points."""
        mean, covariance = joint_moments(self.moments, PLAIN, X)
        return self.sign * mean - self.threshold, covariance

    def _log_qei(self, held: Tensor, num_points: int | None) -> Score:
        def score(X: Tensor) -> Tensor:
            X = torch.cat([X, held.expand(len(X), -1, -1)], 1)
            # A failed run loses its own share of the batch's value, not all of it. The factor
            # weighs the space's penalty accordingly.
            return X.shape[1] * log_multipoint(*self._joint(X), num_points)

        return score

    def _log_gain(self, held: Tensor) -> Score:
        """The log q-EI that one point adds to `held`: its EI over their best, given their outputs.

        Simulating those outputs costs far less than the closed form, and takes any number.
        """
        moments = self.moments
        anchors = moments.project(held)
        excess, covariance = self._joint(held)
        identity = torch.eye(len(held), dtype=held.dtype, device=held.device)
        loadings, _ = sequential_cholesky(
            torch.cat([covariance, identity], 1), held.new_zeros(()), 100 * moments.floor
        )
        factor, whiten = loadings.chunk(2, 1)
        draws = held.new_tensor(sobol_normal(_DRAWS, len(held), self.space.rng))
        bar = self.threshold + (excess + draws @ factor).amax(1).clamp_min(0)

        def score(X: Tensor) -> Tensor:
            points = moments.project(X[:, 0])
            slopes = moments.covariance(points, anchors) @ whiten.T
            sd = (points.variance - slopes.square().sum(1)).clamp_min(moments.floor / 4).sqrt()
            excess = self.sign * points.mean[:, None] + slopes @ draws.T - bar
            return log_expected_improvement(excess, sd[:, None]).logsumexp(1)

        return partial(map_rows, score, row_cost=max(len(moments.y), _DRAWS))

    @cached_property
    def _opening(self) -> Tensor:
        """With nothing pending, every strategy starts at the maximum of EI."""
        score = self._log_ei(self.moments, self.threshold)
        return self._pick(score, self.space, self.candidates, 40)

    def _greedy(self, choose: Callable[[Space, Tensor], Tensor]) -> Tensor:
        batch = greedy(
            lambda space, held: choose(space, held) if len(held) else self._opening,
            self.space,
            self.q,
            self.pending,
        )
        if (found := int(self.space.is_new(batch).sum())) < self.q:
            raise ValueError(
                f"q is {self.q}, but only {found} points were found that are neither run nor "
                "pending; ask for fewer, or widen the inputs."
            )
        return batch

    @torch.no_grad()
    def lying(self, lie: Tensor | None, maxiter: int = 25) -> Tensor:
        """Maximise EI q times, as if each point gave `lie`, or its posterior mean if None."""
        moments, threshold, told = self.moments, self.threshold, 0

        def choose(space: Space, held: Tensor) -> Tensor:
            nonlocal moments, threshold, told
            for point in held[told:].split(1):
                known = moments.project(point)
                # An output that is certain already cannot be given another value.
                if known.variance > moments.floor:
                    moments = moments.observed(point, known.mean if lie is None else lie[None])
                threshold = threshold.maximum(self.sign * moments.mean(point)[0])
            told = len(held)
            return self._pick(self._log_ei(moments, threshold), space, self.candidates, maxiter)

        return self._greedy(choose)

    @torch.no_grad()
    def stepwise(self, maxiter: int = 25, closed_form: bool = True) -> Tensor:
        """Add the point of largest q-EI, q times. The simulated gain picks where to climb from."""

        def choose(space: Space, held: Tensor) -> Tensor:
            score, candidates = self._log_gain(held), self.candidates
            if closed_form and len(held) <= _MOST_HELD:
                candidates = space.fresh(candidates)
                gains = penalised(score, space)(candidates[:, None])
                candidates = candidates[gains.argsort(descending=True)[:4]]
                score = self._log_qei(held, _SEARCH_LATTICE)
            return self._pick(score, space, candidates, maxiter)

        return self._greedy(choose)

    @torch.no_grad()
    def joint(self) -> Tensor:
        """Climb from rough stepwise, Constant Liar and Believer batches, and keep the best."""
        if self.q == 1:
            return self.stepwise()
        lies = (*self.runs.y.aminmax(), None)
        starts = [self.stepwise(15, closed_form=False), *(self.lying(lie, 10) for lie in lies)]
        batches = torch.stack(starts)
        if self.q + len(self.pending) <= MAX_POINTS:
            score = self._log_qei(self.pending, _SEARCH_LATTICE)
            ends, values = ascend(score, self.space, batches, maxiter=60, ftol=1e-5)
            batches = torch.cat([batches, ends[values.isfinite()]])
        return self.best_of(batches)

    @torch.no_grad()
    def best_of(self, batches: Tensor) -> Tensor:
        """The one of `b x q x d` batches with the largest q-EI."""
        if self.q + len(self.pending) <= MAX_POINTS:
            score = self._log_qei(self.pending, None)
        else:
            score = self._simulated_log_qei
        return batches[penalised(score, self.space)(batches).argmax()]

    def _simulated_log_qei(self, X: Tensor) -> Tensor:
        """`_log_qei` by Monte Carlo, with the same draws for every batch."""
        X = torch.cat([X, self.pending.expand(len(X), -1, -1)], 1)
        excess, covariance = self._joint(X)
        values, vectors = torch.linalg.eigh(covariance)
        # The leading directions get the first, most even, Sobol coordinates.
        factor = (vectors * values.clamp_min(0).sqrt()[:, None]).flip(-1)
        draws = X.new_tensor(sobol_normal(8192, X.shape[1], self.space.rng))
        simulated = (excess[:, None] + draws @ factor.mT).amax(-1).clamp_min(0).mean(1).log()
        # Where no draw improves, the best single point still ranks the batches.
        sd = covariance.diagonal(dim1=1, dim2=2).sqrt()
        return X.shape[1] * simulated.maximum(log_expected_improvement(excess, sd).amax(1))


Strategy = Callable[[BatchSearch], Tensor]


def _taking_the_arguments_of(start: Callable[P, Any]) -> Callable[[Strategy], Callable[P, Tensor]]:
    def decorate(choose: Strategy) -> Callable[P, Tensor]:
        @outside_inference
        @wraps(choose)
        def strategy(*args: P.args, **kwargs: P.kwargs) -> Tensor:
            search = start(*args, **kwargs)
            return choose(search).to(search.dtype)

        signature = inspect.signature(start).replace(return_annotation=Tensor)
        vars(strategy)["__signature__"] = signature
        strategy.__doc__ = f"{choose.__doc__}{_ARGUMENTS}"
        return strategy

    return decorate


_strategy = _taking_the_arguments_of(BatchSearch)


@_strategy
def stepwise_qei(search: BatchSearch) -> Tensor:
    """`q x d` points, each adding the most q-EI to those before it."""
    return search.stepwise()


@_strategy
def constant_liar_min(search: BatchSearch) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave the lowest output so far."""
    return search.lying(search.runs.y.min())


@_strategy
def constant_liar_max(search: BatchSearch) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave the highest output so far."""
    return search.lying(search.runs.y.max())


@_strategy
def constant_liar_mix(search: BatchSearch) -> Tensor:
    """Whichever of the two Constant Liar batches, `q x d`, has the larger q-EI."""
    return search.best_of(torch.stack([search.lying(lie) for lie in search.runs.y.aminmax()]))


@_strategy
def kriging_believer(search: BatchSearch) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave their posterior mean."""
    return search.lying(None)


@_strategy
def joint_qei(search: BatchSearch) -> Tensor:
    """`q x d` points moved together up the q-EI, from the batches of the other strategies.

    Past 20 points, pending ones included, it is the best of those batches."""
    return search.joint()


STRATEGIES: dict[str, Callable[..., Tensor]] = {
    "stepwise": stepwise_qei,
    "cl_min": constant_liar_min,
    "cl_max": constant_liar_max,
    "cl_mix": constant_liar_mix,
    "believer": kriging_believer,
    "joint": joint_qei,
}
