"""Models whose insides the adapter does not know, or only in part; and batches of models."""

import copy
from functools import cache
from typing import Any, NamedTuple

import gpytorch
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import AppendFeatures
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Log
from botorch.posteriors import GPyTorchPosterior
from criteria_support import RUNS
from gpytorch import kernels, likelihoods, means, variational
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from math_support import BOUNDS, double, points, response

import seqdesign_torch as sd

Y = response(RUNS)
STANDARD = (Y - Y.mean()) / Y.std()
BOTH = torch.stack([RUNS.sum(1).sin(), Y], 1)


class Foreign(NamedTuple):
    model: Any
    options: dict = {}  # noqa: RUF012
    # What a criterion may be refused for lacking.
    lacks: tuple[str, ...] = ()

    def joint(self, X, noisy=False):
        """Mean and covariance by the model's own means."""
        if hasattr(self.model, "posterior"):
            transform = self.options.get("posterior_transform")
            if "output" in self.options:
                weights = torch.eye(self.model.num_outputs).double()[self.options["output"]]
                transform = ScalarizedPosteriorTransform(weights)
            # A Kronecker model's own posterior holds the variances alone.
            kind = (
                GPyTorchModel if isinstance(self.model, KroneckerMultiTaskGP) else type(self.model)
            )
            posterior = kind.posterior(self.model, X, observation_noise=noisy)
            normal = (posterior if transform is None else transform(posterior)).distribution
        else:
            normal = self.model.likelihood(self.model(X), X) if noisy else self.model(X)
        return normal.mean.detach(), normal.covariance_matrix.detach()


class Textbook(gpytorch.models.ExactGP):
    def __init__(self, X=RUNS, y=STANDARD, likelihood=None, features=None):
        batch = y.shape[:-1]
        super().__init__(X, y, likelihood or likelihoods.GaussianLikelihood(batch_shape=batch))
        self.features = features or torch.nn.Identity()
        self.mean_module = means.ConstantMean(batch_shape=batch)
        self.covar_module = kernels.ScaleKernel(kernels.MaternKernel(batch_shape=batch))
        if likelihood is None:
            self.likelihood.noise = 0.02

    def forward(self, x):
        z = self.features(x)
        return MultivariateNormal(self.mean_module(z), self.covar_module(z))


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self):
        values = variational.CholeskyVariationalDistribution(6)
        super().__init__(variational.VariationalStrategy(self, RUNS[:6].clone(), values))
        self.kernel, self.likelihood = kernels.MaternKernel(), likelihoods.GaussianLikelihood()

    def forward(self, x):
        return MultivariateNormal(0 * x[..., 0], self.kernel(x))


class Sloped(likelihoods.noise_models.Noise):
    """A noise variance that grows with the first input."""

    def forward(self, X, shape=None, **_):
        X = X if torch.is_tensor(X) else X[0]
        return DiagLinearOperator(0.01 + 0.1 * X[..., 0].square())


class NoisierToTheRight(SingleTaskGP):
    def posterior(self, X, output_indices=None, observation_noise=False, **options):
        noise = 0.01 + 0.1 * X[..., :1].square() if observation_noise else False
        return super().posterior(X, observation_noise=noise, **options)


class NoiseInOwnUnits(SingleTaskGP):
    def posterior(self, X, output_indices=None, observation_noise=False, **options):
        normal = super().posterior(X, **options).distribution
        noise = (0.01 + 0.1 * X[..., 0].square()) * observation_noise
        covariance = normal.lazy_covariance_matrix.add_diagonal(noise)
        return GPyTorchPosterior(MultivariateNormal(normal.mean, covariance))


class _Doubling:
    def posterior(self, X, **options):
        normal = super().posterior(X, **options).distribution
        order = {"interleaved": normal._interleaved} if self.num_outputs > 1 else {}
        doubled = type(normal)(2 * normal.mean, normal.lazy_covariance_matrix * 4, **order)
        return GPyTorchPosterior(doubled)


class Doubled(_Doubling, SingleTaskGP): ...


class DoubledKriging(_Doubling, sd.Kriging): ...


class DoubledList(_Doubling, ModelListGP): ...


class Dense(SingleTaskGP):
    """torch factorises a covariance that is given as a tensor, and a singular one fails."""

    def posterior(self, X, **options):
        normal = super().posterior(X, **options).distribution
        return GPyTorchPosterior(MultivariateNormal(normal.mean + 1, normal.covariance_matrix))


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))


def stock(kind=SingleTaskGP, Y=Y[:, None], **options):
    return kind(RUNS, Y, input_transform=Normalize(2, bounds=BOUNDS), **options)


def informed(model):
    """A variational model that is no longer its prior."""
    model.double()(RUNS)
    for name, value in model.named_parameters():
        if name.endswith("variational_mean"):
            value.data.normal_()
        if name.endswith("chol_variational_covar"):
            value.data.mul_(0.3)
    return model


def tasks(**options):
    X = torch.cat([points(16, seed=7), torch.arange(16.0)[:, None] % 2], 1)
    Y = (response(X[:, :2]) + X[:, 2] * X[:, 0])[:, None]
    return MultiTaskGP(X, Y, -1, input_transform=Normalize(3, [0, 1]), **options)


def named_tasks(**options):
    """Tasks that are not numbered from zero."""
    X = torch.cat([points(16, seed=7) / 4, 2 + 3 * (torch.arange(16.0)[:, None] % 2)], 1)
    Y = (response(4 * X[:, :2]) + X[:, 2] * X[:, 0])[:, None]
    return MultiTaskGP(X, Y, -1, **options)


def apart():
    other = points(6, seed=8)
    return ModelListGP(sd.Kriging(other, other.sum(1).sin()).fit(), sd.Kriging(RUNS, Y).fit())


def appending():
    transform = AppendFeatures(double([[0.5]]))
    return SingleTaskGP(
        torch.cat([RUNS, RUNS[:, :1] / 4], 1), Y[:, None], input_transform=transform
    )


def on_a_grid(**options):
    model = Textbook()
    model.covar_module = kernels.GridInterpolationKernel(model.covar_module, 12, 2, **options)
    return model


def sparse_kernel():
    model = Textbook()
    inducing = RUNS[:5].clone()
    model.covar_module = kernels.InducingPointKernel(model.covar_module, inducing, model.likelihood)
    return model


def mixed():
    return MixedSingleTaskGP(torch.cat([RUNS[:, :1], RUNS[:, 1:].round()], 1), BOTH, [1])


_SUM = {"posterior_transform": ScalarizedPosteriorTransform(double([-0.5, 2.0]), 1.0)}
_LOO = ("leave-one-out",)
_FOREIGN = {
    "textbook": lambda: Foreign(Textbook()),
    "deep kernel": lambda: Foreign(Textbook(features=network())),
    "noise model": lambda: Foreign(
        Textbook(likelihood=likelihoods._GaussianLikelihoodBase(Sloped()))
    ),
    "own noise": lambda: Foreign(stock(NoisierToTheRight)),
    "own posterior": lambda: Foreign(stock(Doubled), {}, _LOO),
    "noise in own units": lambda: Foreign(stock(NoiseInOwnUnits)),
    "Kriging's subclass": lambda: Foreign(DoubledKriging(RUNS, Y, noise_variance=0.01), {}, _LOO),
    "list's subclass": lambda: Foreign(DoubledList(stock(), stock()), {"output": 1}, _LOO),
    "appended feature": lambda: Foreign(appending(), {}, _LOO),
    "grid": lambda: Foreign(on_a_grid(grid_bounds=[(-9, 9)] * 2), {}, _LOO),
    "named tasks": lambda: Foreign(named_tasks(), {"output": 1}),
    "task with no runs": lambda: Foreign(named_tasks(all_tasks=[2, 3, 5]), {"output": 1}, _LOO),
    "Krigings on other runs, summed": lambda: Foreign(apart(), _SUM, _LOO),
    "inducing points": lambda: Foreign(sparse_kernel(), {}, _LOO),
    "variational": lambda: Foreign(
        informed(SingleTaskVariationalGP(RUNS, STANDARD[:, None], inducing_points=RUNS[:6])),
        {},
        _LOO,
    ),
    "plain variational": lambda: Foreign(informed(Sparse()), {}, (*_LOO, "its runs")),
    "tasks": lambda: Foreign(tasks(), {"output": 1}),
    "tasks, summed": lambda: Foreign(tasks(), _SUM, _LOO),
    "Kronecker": lambda: Foreign(stock(KroneckerMultiTaskGP, BOTH), {"output": 1}, _LOO),
    "outputs, summed": lambda: Foreign(stock(Y=BOTH), _SUM, _LOO),
    "list, summed": lambda: Foreign(ModelListGP(stock(Y=BOTH[:, :1]), stock()), _SUM, _LOO),
    "mixed, two outputs": lambda: Foreign(mixed(), {"output": 1}),
}
FOREIGN = list(_FOREIGN)


@cache
def foreign(name):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        found = _FOREIGN[name]()
    found.model.double().eval()
    return found


def runs_of_each(count, size=8):
    """Different runs for each model, on scales far apart. The second repeats a control."""
    X = torch.stack([points(size, seed=10 + i) for i in range(count)])
    X[1, 1, 0] = X[1, 0, 0]
    sizes = 10 ** (torch.arange(count).double() % 3 - 1)
    return X, (response(X.flatten(0, 1)).view(count, size) + 4) * sizes[:, None]


def _stock_batch(count, size=8, transform=lambda batch: Standardize(1, batch_shape=batch)):
    def build(X, y, i):
        batch = y.shape[:-1]
        warp = Normalize(2, batch_shape=batch)
        model = SingleTaskGP(
            X, y[..., None], input_transform=warp, outcome_transform=transform(batch)
        )
        model.covar_module.lengthscale = (0.2 + 0.05 * (i % 4))[..., None, None]
        model.likelihood.noise, model.mean_module.constant = 1e-3 * (1 + i[..., None]), 0.01 * i
        return model.eval()

    each = (*runs_of_each(count, size), torch.arange(count).double())
    return build(*each), [build(*own) for own in zip(*each, strict=True)]


def _logged(batch):
    return ChainedOutcomeTransform(log=Log(), standard=Standardize(1, batch_shape=batch))


def _deep_batch(count):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        (X, y), features = runs_of_each(count), network()
    models = [Textbook(X, y, features=features)]
    models += [Textbook(*own, features=features) for own in zip(X, y, strict=True)]
    return models[0].double().eval(), [model.double().eval() for model in models[1:]]


def _fantasies(model, count):
    new = points(2, seed=9)
    outputs = response(new)[:, None] + 4 + torch.arange(count).double().view(-1, 1, 1) / 3
    model.posterior(new)
    each = [copy.copy(model).condition_on_observations(new, y) for y in outputs]
    return model.condition_on_observations(new.expand(count, -1, -1), outputs), each


# From a number of models, to their batch and the same models one by one.
BATCHES = {
    "stock": _stock_batch,
    "Log": lambda count: _stock_batch(count, transform=_logged),
    "deep kernel": _deep_batch,
    "stock fantasies": lambda count: _fantasies(stock(Y=Y[:, None] + 4), count),
    "Kriging fantasies": lambda count: _fantasies(sd.Kriging(RUNS, Y + 4, trend="linear"), count),
    "log Kriging fantasies": lambda count: _fantasies(
        sd.Kriging(RUNS, Y + 4, output_scale="log"), count
    ),
}
