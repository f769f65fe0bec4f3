"""Universal kriging as a BoTorch model."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP
from torch import Tensor, nn

from ..inputs.categories import embedded
from ..inputs.levels import Levels, at_finest
from ..numerics.checks import as_count, require_choice, require_finite
from ..numerics.modes import outside_inference
from ..numerics.transfer import double_copy, moved
from .families import Family, ModuleFamily, NamedFamily
from .in_step import Fitting, alone
from .kernel_arguments import freeze_lengthscales, lengthscale_limits, own_kernel
from .kernels import LevelledKernel, NamedKernel
from .linearised import Linearised
from .moments import Moments, Prior, appended, trend_basis
from .output_scale import PLAIN, Logarithm, OutputScale, logarithm_for
from .posterior import posterior_of
from .propagation import BoundedLikelihood, Sites, settled_sites
from .reml import Estimate, RestrictedLikelihood, Search
from .repeats import Repeats
from .training_data import as_categories, as_levels, as_positive, check_trend, distinct_runs
from .warps import Rescale, WithLevels

TRENDS = ("constant", "linear")
OUTPUT_SCALES = ("plain", "log")
# With more runs than this, the starts are compared on a subset and only the best goes on.
_SEARCH_RUNS = 300
# Up to this many, a fit is made on the CPU whatever the device.
HOST_RUNS = 500


class Kriging(Model, GP, FantasizeMixin):
    """A Gaussian process whose trend has a flat prior, so that its uncertainty counts too.

    Everything is in the user's units, and computed in float64. Whatever is None is estimated by
    REML, in `fit` or else at first use.

    Args:
        train_X: `n x d` inputs. Without noise, a repeated run is kept once. With it, repeats cost
            what one run does, unless any run gave only bounds.
        train_Y: `n` or `n x 1` outputs.
        kernel: "matern32", "matern52", "rbf", "matern" (its smoothness estimated too), each a
            product over the inputs; "anova_matern52" or "anova_rbf", which also estimate how far
            each input acts alone; "additive_matern52" or "additive_rbf", which add to those a term
            for each input; "quadratic_matern52", which is radial, on a random quadratic; or a
            GPyTorch kernel, which is copied and sees each input scaled to the unit range.
        trend: "constant" or "linear".
        lengthscale: one number, or `d`.
        variance: of the process.
        noise_variance: of a run; one number, or `n`. 0 interpolates.
        lengthscale_bounds: the least and the greatest estimate, each one number or `d`. By
            default 0.005 and 100 times each input's range.
        input_transform: a fixed, differentiable map applied to the inputs first, such as a
            logarithm. Length scales and the trend are then in its units.
        output_scale: "plain", or "log" for outputs of one sign. The process is then that of
            log |y|, in whose units `variance` and the trend are. The posterior stays Gaussian and
            in the user's units, by the tangent of the exponential at each point.
        output_origin: the logarithm is that of |y - output_origin|.
        trend_columns: the inputs in which a linear trend has a slope; by default all.
        train_bounds: `n x 2`, the least and the most that each run's output may be, as when it
            was clipped or rounded. One end may be infinite, and equal ends are an exact run. The
            model is then of the output before that. Use the kernel "quadratic_matern52" if few
            runs have two ends.
        categories: by column, the number of values of an input that has no order, and holds their
            indices. Each gets a length scale, after those of the inputs, and no slope.
        fidelity: the column that holds each run's level, of 2 to 5, whose greatest value is the
            finest; or `{column: values}`, with the finest last. Each level is a multiple of the
            one before, plus a difference. A point between levels is taken at the nearest.
    """

    train_X: Tensor
    train_Y: Tensor
    train_noise: Tensor
    amplitude: Tensor
    lengthscale_limits: Tensor
    covar_module: Any
    warp: Any  # the input transform, then `Rescale`
    output_scale, output_origin = "plain", 0.0
    trend_columns: list[int] | None = None
    _levels: Levels | None = None
    _bounds: Tensor  # `n x 2`, if any run gave only bounds
    _sites: Any  # `2 x n`, likewise
    _logarithm: tuple[float, tuple[float, float]]

    @outside_inference
    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        kernel: str | Kernel = "matern52",
        trend: str = "constant",
        lengthscale: Any = None,
        variance: float | Tensor | None = None,
        noise_variance: float | Tensor | None = 0.0,
        lengthscale_bounds: tuple[Any, Any] | None = None,
        input_transform: nn.Module | None = None,
        output_scale: str = "plain",
        output_origin: float = 0.0,
        trend_columns: Sequence[int] | None = None,
        train_bounds: Tensor | None = None,
        categories: Mapping[int, int] | None = None,
        fidelity: int | Mapping[int, Sequence[float]] | None = None,
    ) -> None:
        super().__init__()
        require_choice(output_scale, "output_scale", OUTPUT_SCALES)
        require_choice(trend, "trend", TRENDS)
        X, y, noise, bounds = distinct_runs(train_X, train_Y, noise_variance, train_bounds)
        dim, categories = X.shape[1], as_categories(categories, X)
        self._levels = levels = as_levels(fidelity, X, categories)
        flat = [*categories, levels.column] if levels else [*categories]
        if flat and trend_columns is None:
            trend_columns = [i for i in range(dim) if i not in flat]
            trend = trend if trend_columns else "constant"
        self.trend, self.output_scale = trend, output_scale
        if trend_columns is not None:
            self.trend_columns = sorted(
                {as_count(i, "trend_columns", 0, dim - 1) for i in trend_columns}
            )
        if output_scale == "log":
            self.output_origin = float(output_origin)
            self._logarithm = logarithm_for(y - output_origin)
            noise = noise if noise_variance is None else noise / (y - output_origin).square()
        given = {"lengthscale": lengthscale, "variance": variance, "noise": noise_variance}
        self._estimated = {name for name, value in given.items() if value is None}
        # As in BoTorch, the state dict holds no runs, so that it loads into a model with more.
        self.register_buffer("train_X", X, persistent=False)
        self.register_buffer("train_Y", y[:, None], persistent=False)
        self.register_buffer("train_noise", noise, persistent=False)
        if train_bounds is not None and (bounds[:, 0] < bounds[:, 1]).any():
            self.register_buffer("_bounds", bounds, persistent=False)
            self.register_buffer("_sites", None, persistent=False)
        variance = 1.0 if variance is None else variance
        self.register_buffer("amplitude", as_positive(variance, "variance", 1, X)[0])
        first = nn.Identity() if input_transform is None else copy.deepcopy(input_transform)
        first = embedded(first, categories)
        warped = first.to(X).eval().requires_grad_(False)(at_finest(levels, X))
        require_finite(warped, "input_transform(train_X)")
        dim = warped.shape[1]
        with X.device:
            self.likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None))
            self.covar_module = own_kernel(kernel, dim, levels).to(X)
        self.likelihood.to(X).requires_grad_(False)

        low, high = warped.aminmax(dim=0)
        unit = torch.where(high > low, high - low, 1)
        check_trend(self._basis((warped - low) / unit), trend, bool(self._estimated))
        if lengthscale is not None:
            # Measuring the inputs in length scales serves any kernel, with one scale or many.
            unit = as_positive(lengthscale, "lengthscale", dim, X)
            freeze_lengthscales(self.covar_module)
        steps = first, Rescale(low, unit)
        self.warp = nn.Sequential(*steps) if levels is None else WithLevels(levels, *steps)
        self.register_buffer("lengthscale_limits", lengthscale_limits(lengthscale_bounds, unit))
        self.loss: float | None = None
        self._cache: Moments | None = None
        self.eval()

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """The arguments for BoTorch's `SupervisedDataset`, whose variances are the noise."""
        noise = {} if training_data.Yvar is None else {"noise_variance": training_data.Yvar}
        return {"train_X": training_data.X, "train_Y": training_data.Y} | noise | options

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_Y.shape[:-2]

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y[..., 0]

    @property
    def train_bounds(self) -> Tensor | None:
        """`n x 2`, if any run gave only bounds."""
        return self._buffers.get("_bounds")

    @property
    def scale(self) -> OutputScale:
        """From the user's outputs to those of the process."""
        if self.output_scale == "plain":
            return PLAIN
        noisy = self.loss is not None and "noise" in self._estimated
        bias = float(self.train_noise.mean()) / 2 if noisy else 0.0
        return Logarithm(*self._logarithm, bias, self.output_origin)

    @property
    def _targets(self) -> Tensor:
        return self.scale(self.train_targets.double())

    @property
    def lengthscale(self) -> Tensor:
        """`d` length scales, for a kernel that has them."""
        return self._fitted().covar_module.lengthscale.detach()[0] * self.warp[1].unit

    @property
    def variance(self) -> Tensor:
        """Of the process."""
        return self._fitted().amplitude

    @property
    def noise_variance(self) -> Tensor:
        """Of a new run: the mean over the runs so far."""
        noise = self._fitted().train_noise
        sizes = self.train_targets - self.output_origin
        return (noise if self.scale.is_plain else noise * sizes.square()).mean()

    @property
    def smoothness(self) -> float:
        """The ν of a Matérn kernel."""
        return self._fitted().covar_module.nu

    @property
    def trend_coefficients(self) -> Tensor:
        """The intercept, then for a linear trend each input's slope."""
        beta, rescale = self.own_moments.beta[:, 0], self.warp[1]
        slopes = beta[1:]
        if self.trend == "linear":
            slopes = torch.zeros_like(rescale.unit, dtype=beta.dtype)
            slopes[self.trend_columns or slice(None)] = beta[1:]
            slopes = slopes / rescale.unit
        intercept = self.own_moments.prior.offset + beta[0] - slopes @ rescale.origin[: len(slopes)]
        return torch.cat([intercept[None], slopes])

    def hyperparameters(self) -> dict[str, Any]:
        """The fit of a named kernel as plain numbers, to start a later `fit` from."""
        self._require_named_kernel("hyperparameters()")
        values: dict[str, Any] = {"lengthscale": self.lengthscale.tolist()}
        values["noise_ratio"] = float(self.train_noise.mean() / self.variance)
        if self.train_bounds is not None:
            values["variance"] = float(self.variance)
        kernel = self.covar_module
        return values | {p.name: getattr(kernel, p.name).tolist() for p in kernel.PARAMETERS}

    def _adopt(self, start: Mapping[str, Any]) -> None:
        """Give the kernel what it shares with the `hyperparameters()` of any named kernel."""
        self._require_named_kernel("start")
        kernel, unit = self.covar_module, self.warp[1].unit
        if "lengthscale" in self._estimated:
            kernel.lengthscale = as_positive(start["lengthscale"], "start", len(unit), unit) / unit
        for parameter in kernel.PARAMETERS:
            if parameter.name in start:
                setattr(kernel, parameter.name, unit.new_tensor(start[parameter.name]))

    def _require_named_kernel(self, name: str) -> None:
        if not isinstance(self.covar_module, NamedKernel):
            raise ValueError(
                f"{name} needs a kernel given by name. With a GPyTorch kernel, carry a fit over "
                "by state_dict() and load_state_dict()."
            )

    def _basis(self, Z: Tensor) -> Tensor:
        return trend_basis(self.trend, Z, self.trend_columns)

    def _fitted(self) -> Self:
        return self.fit() if self.loss is None else self

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # In training mode BoTorch's transforms would learn again, under the fitted length scales.
        self.warp.eval()
        return self

    @torch.no_grad()
    def fit(
        self, *, start: Mapping[str, Any] | None = None, num_starts: int = 3, maxiter: int = 60
    ) -> Self:
        """Estimate by REML what was left as None. `loss` is then -2 log likelihood + constant.

        Args:
            start: the `hyperparameters()` of an earlier fit, to search from as well.
            num_starts: how many other points to search from, the likeliest of ten.
            maxiter: the most steps of each search; 15 at most above 300 runs. With 0 and no other
                points, `start` is kept, and only the variance and the trend are estimated.
        """
        return alone(self._fitting(start, num_starts, maxiter))

    @torch.no_grad()
    def _fitting(
        self, start: Mapping[str, Any] | None, num_starts: int, maxiter: int
    ) -> Fitting[Self]:
        num_starts = as_count(num_starts, "num_starts", least=0 if start else 1)
        like, self._cache = self.train_X, None
        self._on(fitting_device(like))._as(torch.float64)
        y, y_scale = self._targets, self._unit
        whole = self._likelihood(slice(None), y_scale)
        starts = []
        if start is not None:
            self._adopt(start)
            starts.append(whole.resumed(start, y_scale))
        if not len(whole.bounds) or y.max() == y.min():
            estimate = whole.estimate(whole.starts()[0])
        elif not (maxiter or num_starts):
            estimate = whole.estimate(starts[0])
        else:
            starts += yield from self._fresh_starts(whole, num_starts, y_scale)
            steps = min(maxiter, 15) if whole.size > _SEARCH_RUNS else maxiter
            estimate = whole.avoid_white_noise((yield Search(whole, starts, steps)))
        whole.family.store(estimate.parameters[whole.of_kernel])
        self._store(estimate, y_scale)
        if isinstance(whole, BoundedLikelihood):
            self._store_sites(whole.settled)
        return self._on(like.device)._as(like.dtype)

    @property
    def _unit(self) -> float:
        """Of the outputs in a fit. Bounded runs pile up at one value, so there it is the range."""
        y = self._targets
        if y.max() == y.min():
            return 1.0
        if self.train_bounds is not None:
            return float(y.max() - y.min()) / 2
        return float((y - y.mean()).square().mean().sqrt())

    def _fresh_starts(self, whole: Any, count: int, y_scale: float) -> Fitting[list[Any]]:
        if not count:
            return []
        stride = math.ceil(whole.size / _SEARCH_RUNS)
        if stride == 1:
            return whole.best_starts(count)
        subset = self._likelihood(slice(None, None, stride), y_scale)
        return [(yield Search(subset, subset.best_starts(count))).parameters]

    def _on(self, device: torch.device) -> Self:
        if device == self.train_X.device:
            return self
        self._cache = None  # cheaper to build again than to move
        return moved(self, device)

    def _as(self, dtype: torch.dtype) -> Self:
        return self if dtype == self.train_X.dtype else self.to(dtype)

    def _likelihood(self, rows: slice, y_scale: float) -> Any:
        """Of those rows of the runs or, if there are repeats, of their settings."""
        X, y, noise = self.train_X, self._targets, float(self.train_noise.mean())
        known = noise > 0 and "noise" not in self._estimated
        shape = self.train_noise / noise if known else torch.ones_like(y)
        targets, within = (y - y.median()) / y_scale, None
        if (repeats := self._repeats(targets, shape if noise > 0 else 0 * shape)) is not None:
            X, targets, shape = X[repeats.first], repeats.means(), repeats.pooled_noise
            within = repeats.within
        Z = self.warp(X[rows])
        variance = None if "variance" in self._estimated else float(self.amplitude) / y_scale**2
        if (bounds := self.train_bounds) is not None:
            return BoundedLikelihood(
                self._family(Z),
                self._basis(Z),
                (self.scale(bounds[rows]) - y.median()) / y_scale,
                variance,
                None if "noise" in self._estimated else self.train_noise[rows] / y_scale**2,
            )
        return RestrictedLikelihood(
            self._family(Z),
            self._basis(Z),
            targets[rows],
            shape[rows],
            variance,
            None if "noise" in self._estimated else noise / y_scale**2,
            within,
        )

    def _family(self, Z: Tensor) -> Family:
        limits = self.lengthscale_limits if "lengthscale" in self._estimated else None
        family = NamedFamily if isinstance(self.covar_module, NamedKernel) else ModuleFamily
        return family(self.covar_module, Z, limits)

    def _repeats(self, y: Tensor, noise: Tensor) -> Repeats | None:
        if self.train_bounds is not None:
            return None
        return Repeats.among(self.train_X, y, noise, self._basis(self.train_X).shape[-1] + 1)

    def _with_noise(self, noise: Tensor) -> Self:
        """A copy that knows each run's noise, `n` on its own scale, and has followed it."""
        start, model = self.hyperparameters(), copy.deepcopy(self, {id(self._cache): None})
        model.train_noise, model._estimated = noise, self._estimated - {"noise"}
        start["noise_ratio"] = float(noise.mean() / self.variance)
        return model.fit(start=start, num_starts=0, maxiter=10)

    def _store(self, estimate: Estimate, y_scale: float) -> None:
        if "variance" in self._estimated:
            self.amplitude.fill_(estimate.variance * y_scale**2)
        if "noise" in self._estimated:
            self.train_noise.fill_(estimate.noise * y_scale**2)
        self.likelihood.noise_covar.raw_noise.data.fill_(self.train_noise.mean())
        self.loss, self._cache = estimate.loss, None

    def _store_sites(self, sites: Sites) -> None:
        values, unit, (low, high) = self._targets, self._unit, self._bounds.T
        values = values.where(low == high, values.median() + unit * sites.values)
        # As offsets and standard deviations, so that they outlast a cast to float32.
        self._sites = torch.stack([values - self._targets, unit * sites.noise.sqrt()])

    def _with_sites(self, prior: Prior, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The runs' values and noises, with a site for each that gave only bounds."""
        if (bounds := self.train_bounds) is None:
            return y, noise
        if self._sites is None:  # the hyperparameters were loaded, not fitted
            Z, unit = prior.warp(self.train_X.double()), self._unit
            covariance = (prior.covariance(Z, Z) + noise.diag()) / unit**2
            bounds = (self.scale(bounds.double()) - y.median()) / unit
            self._store_sites(settled_sites(covariance, prior.basis(Z), bounds))
        offsets, sds = self._sites.double()
        return y + offsets, noise + sds.square()

    def custom_fit(self, mll: Any, **_: Any) -> Any:
        """What `fit_gpytorch_mll` calls."""
        self.fit()
        return mll.eval()

    @property
    @outside_inference
    def own_moments(self) -> Moments:
        """The factorised process on the output's scale, built at first use."""
        if self._cache is None:
            # Not as a submodule: a cache must not change the keys of the state dict.
            self.__dict__["_cache"] = self._fitted()._factorised(pooling=True)
        return self.__dict__["_cache"]

    def _prior(self) -> Prior:
        warp, kernel = map(double_copy, (self.warp, self.covar_module))
        if self._levels is not None:
            assert isinstance(kernel, LevelledKernel)
            kernel.widen(self._finest_runs)
        amplitude, offset = self.amplitude.double().clone(), self._targets.median()
        return Prior(warp, kernel, amplitude, offset, trend=self.trend, sloped=self.trend_columns)

    @property
    def _finest_runs(self) -> int:
        assert self._levels is not None
        return int(self._levels.is_finest(self.train_X).sum(-1).min())

    @property
    def _dof(self) -> int | None:
        dof = len(self.train_targets) - self._basis(self.train_X).shape[-1]
        if self._levels is not None:  # only its own runs show how far the finest level differs
            dof = min(dof, max(self._finest_runs, 3))
        return dof if "variance" in self._estimated and dof > 2 else None

    def _factorised(self, pooling: bool) -> Moments:
        X, y, noise = self.train_X.double(), self._targets, self.train_noise.double().clone()
        prior, student = self._prior(), self._dof
        if not pooling or (repeats := self._repeats(y, noise)) is None:
            return Moments(prior, X, *self._with_sites(prior, y, noise), noise.mean(), dof=student)
        settings = X[repeats.first], repeats.means(), repeats.pooled_noise
        return Moments(prior, *settings, noise.mean(), dof=student, repeats=repeats)

    @property
    @outside_inference
    def moments(self) -> Moments:
        """The process in the user's units."""
        if self.output_scale == "plain":
            return self.own_moments
        own, y = self.own_moments, self.train_targets.double()
        if self.train_bounds is not None:
            y = self.scale.inverse(own.y)
        return Linearised(own, self.scale, y)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint normal distribution at `X`, `batch x q x d`."""
        options = (observation_noise, posterior_transform)
        return posterior_of(self.own_moments, self.scale, X, self.train_X, *options)

    def forward(self, X: Tensor) -> MultivariateNormal:
        return self.posterior(X).distribution

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """A new model with the same hyperparameters and more runs.

        `X` is `batch x q x d`. `Y` and `noise` are `batch x q x 1`, and `Y` may have further
        leading dimensions for fantasies.
        """
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(f"Y must have shape batch x {X.shape[-2]} x 1; got {tuple(Y.shape)}.")
        scale, y, own = self.scale, Y[..., 0].double(), self.own_moments
        own = own if own.repeats is None else self._factorised(pooling=False)
        noise = None if noise is None else noise[..., 0].double()
        if noise is not None and not scale.is_plain:
            noise = noise / scale.slope(own.project(X.double()).mean).square()
        moments = own.observed(X.double(), scale(y), noise)
        noise = appended(self.train_noise, moments.train_noise[..., -y.shape[-1] :], -1)
        runs = [moments.X, appended(self.train_targets, y, -1)[..., None], noise]
        replaced = [self.train_X, self.train_Y, self.train_noise]
        if (bounds := self.train_bounds) is not None:
            runs.append(appended(bounds, torch.stack([y, y], -1), -2))
            runs.append(torch.nn.functional.pad(self._sites, (0, y.shape[-1])))
            replaced += [bounds, self._sites]
        memo = {id(old): new.to(old) for old, new in zip(replaced, runs, strict=True)}
        return copy.deepcopy(self, {**memo, id(self._cache): moments})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self._cache is not None:
            self._cache._apply(fn)
        return self

    def get_extra_state(self) -> Tensor:
        loss = self.amplitude.new_tensor(torch.nan if self.loss is None else self.loss)
        return torch.stack([loss, self.train_noise.mean()])

    def set_extra_state(self, state: Tensor) -> None:
        loss, noise = state
        self.loss, self._cache = None if loss.isnan() else float(loss), None
        if self.train_bounds is not None:
            self._sites = None
        if "noise" in self._estimated:
            self.train_noise.fill_(float(noise))


def fitting_device(X: Tensor) -> torch.device:
    """A fit is thousands of small steps, each of which would wait for a GPU."""
    return torch.device("cpu") if len(X) <= HOST_RUNS else X.device
