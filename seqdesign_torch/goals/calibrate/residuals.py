"""The emulator of all residuals, each over its error of measurement, and its likelihood.

With mean r(x) and covariance s²(x) S, and at a temperature T, that is N(0; r, T I + s² S). In the
axes of S it is a sum over at most n terms, however many values were measured.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...analysis.tempering import Target
from ...inputs.levels import Levels
from ...models.curves import CurveModel, fitting_curves
from ...models.fitting import KrigingFitter
from ...models.in_step import alone
from ...models.moments import Projection
from ...models.needs import FitOptions
from ...models.paths import sample_errors
from ...models.regions import Region
from ...models.surrogate import Surrogate
from ...numerics.chunks import by_rows

_PATHS, _AXES = 32, 16
# In χ² above the best run's: five standard deviations.
_REACH = 25.0


class Residuals:
    """Of `n x m` residuals `R` at the runs `X`, whose outputs' surrogates are `each`.

    Rows of `R` that are longer than a knee shrink, to about the logarithm of their length.

    Attributes:
        memory: plain data from which the next fit starts as `last`.
        weights: of the runs, by how well they fit. S is their mean squared leave-one-out error.
        miss: in units of χ², the mean such error of the runs that fit, or were predicted to.
    """

    def __init__(
        self,
        X: Tensor,
        R: Tensor,
        each: Sequence[Surrogate],
        levels: Levels | None,
        last: Any,
        thorough: bool,
    ) -> None:
        inputs, lengths = each[0].inputs, R.norm(dim=1, keepdim=True) + 1e-100
        # Far runs, as of a growth that explodes, would leave the model no digits for the near ones.
        usual = float(lengths[: each[0].n_init].quantile(0.25))
        self._knee = max(usual, 3 * float(lengths.min()), 30 * R.shape[1] ** 0.5)
        self._shrinking = self._knee * (lengths / self._knee).asinh() / lengths
        R = R * self._shrinking
        chi2 = R.square().sum(1)
        self.dim = max(inputs.dim - len(inputs.constants), 1)
        self.is_noisy = any(own.moments.noisy for own in each)
        self.regions: list[Region] = list(dict.fromkeys(x for own in each for x in own.regions))
        # A nugget in proportion to χ² lets the model give up on far runs, or on roughness.
        shape = torch.ones_like(chi2) if self.is_noisy else chi2 + R.shape[1]
        options = FitOptions(
            categories=inputs.categories, noise_shape=shape / shape.mean(), levels=levels
        )
        fitter = KrigingFitter(noise_variance=None, output_scale="plain")
        fit = fitting_curves(fitter, X, R, inputs.typical, last, thorough, options)
        model, self.memory = alone(fit)
        self.shared, self.moments = model._shared, model._moments
        if self.is_noisy:
            chi2 = model._mean(self.moments.project(X)).square().sum(1)
        ranks = chi2.argsort(stable=True).argsort()
        self.weights = (ranks.double() / (-2 * self.dim)).softmax(0)
        self._variances = self.moments.leave_one_out()[1]
        misses = model._errors.square().sum(1)
        if self.is_noisy:
            misses = misses * (1 - self.moments.train_noise / self._variances)
        reach = chi2.min() + _REACH * (chi2.min() / R.shape[1]).clamp_min(1)
        is_near = chi2.minimum(model._left_out().square().sum(1)) <= reach
        self.miss = float(misses[is_near].mean().maximum(misses[ranks <= self.dim].median()))

        span = torch.linalg.svd(R - model._centre, full_matrices=False)[2]
        _, sizes, turn = torch.linalg.svd(self._root(model) @ span.T, full_matrices=False)
        self._axes = axes = (turn @ span).T
        self._sizes, self._centre = sizes.square(), model._centre @ axes
        self._loadings = model._loadings @ axes
        self._rest = float((model._centre - axes @ self._centre).square().sum())

    def _root(self, model: CurveModel) -> Tensor:
        """`n x m`, of S."""
        return model._errors * (self.weights / self._variances).sqrt()[:, None]

    def _at(self, X: Tensor) -> tuple[Projection, Tensor]:
        """With s², and r along the axes."""
        points = self.moments.project(X)
        variance = points.variance.maximum(self.moments.floor)
        variance = variance if self.is_noisy else variance + self.moments.noise
        return points._replace(variance=variance), self._centre + points.solves @ self._loadings

    def _unshrunk(self, squares: Tensor) -> Tensor:
        """χ², from the sum of squares along the axes."""
        lengths = ((squares + self._rest).clamp_min(1e-200).sqrt() / self._knee).clamp_max(200)
        return (self._knee * lengths.sinh()).square()

    def promised(self, X: Tensor) -> Tensor:
        """`l x d` to `l`: the χ² of the mean."""
        return self._unshrunk(self._at(X)[1].square().sum(-1))

    def error(self, X: Tensor) -> Tensor:
        """`l x d` to `l`: the expected square of the mean's own error, in units of χ²."""
        return self._at(X)[0].variance * self._sizes.sum()

    def slopes(self, x: Tensor, steps: Tensor) -> np.ndarray:
        """`m x d`: how the residuals at x would change over each input's step, by their tangent."""
        r = self._at(torch.cat([x[None], x + 1e-3 * steps.diag()]))[1]
        return (self._axes @ (1e3 * (r[1:] - r[0])).T).cpu().numpy()

    def target(self, temperature: float, optimistic: bool) -> Target:
        """An `optimistic` likelihood lacks the determinant, and so asks only what is ruled out."""
        sizes = self._sizes.cpu().numpy()

        def part(X: Tensor) -> Tensor:
            points, r = self._at(X)
            lost = torch.zeros_like(points.variance)
            for region in self.regions:
                lost = lost + region.holds(X)
            return torch.cat([r.square(), points.variance[:, None], lost[:, None]], 1)

        def terms(X: Tensor) -> np.ndarray:
            return by_rows(part, len(self._loadings), X.to(self._centre)).cpu().numpy()

        def log_likelihood(terms: np.ndarray, T: float) -> np.ndarray:
            spread = 1 + terms[:, -2, None] * (sizes / T)
            loss = (terms[:, :-2] / spread).sum(1) / T
            loss = loss if optimistic else loss + np.log(spread).sum(1)
            return np.where((terms[:, -1] > 0) & (terms[:, -1] == 0).any(), -np.inf, -loss / 2)

        return Target(terms, log_likelihood, lambda x: 100 * x[:, :-2].sum(1).max(), temperature)

    def chi2_on_paths(self, X: Tensor, rng: np.random.Generator) -> np.ndarray:
        """`paths x l`, for as many simulators that would have given the same runs."""
        points, r = self._at(X.to(self._centre))
        count = min(_AXES, r.shape[1])
        errors = sample_errors(self.moments, points, _PATHS * count, rng, rank=64)
        errors = errors.view(_PATHS, count, -1) * self._sizes[:count, None].sqrt()
        squares = (r.T[:count] + errors).square().sum(1) + r[:, count:].square().sum(1)
        return self._unshrunk(squares).cpu().numpy()

    def outputs(self, Y: Tensor, X: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """`l x m` means, or draws, of any `n x m` outputs of its runs; measured or not."""
        best = Y[self.weights.argmax()]
        model = CurveModel(self.shared, best + (Y - best) * self._shrinking)
        points = self._at(X.to(Y))[0]
        if rng is None:
            return model._mean(points)
        draws = Y.new_tensor(rng.normal(size=(len(X), len(Y)))) * points.variance.sqrt()[:, None]
        return model._mean(points) + draws @ self._root(model)
