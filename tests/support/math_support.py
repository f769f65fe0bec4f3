"""Small models, and kriging by dense NumPy algebra that shares no code with the package."""

import json
from pathlib import Path

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from scipy.special import gamma, kv
from scipy.stats import qmc

from seqdesign_torch import Kriging

# Not the unit square, so that a forgotten input transform shows.
BOUNDS = torch.tensor([[-1.0, 2.0], [3.0, 4.0]], dtype=torch.float64)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def reference(name):
    cases = json.loads((Path(__file__).parents[1] / "data" / f"{name}.json").read_text())
    return [{k: double(v) if isinstance(v, list) else v for k, v in c.items()} for c in cases]


def case_name(case):
    return case["name"]


def reference_model(case, **changes):
    options = {key: case[key] for key in ("kernel", "trend", "lengthscale", "variance")}
    return Kriging(case["X"], case["y"], **options | changes).fit()


def unit_points(n, dim, seed=0):
    return double(qmc.Halton(dim, seed=seed).random(n))


def points(n, seed=0):
    return BOUNDS[0] + (BOUNDS[1] - BOUNDS[0]) * unit_points(n, 2, seed)


def response(X):
    return 5 + 3 * (1.7 * X[..., 0]).sin() * (X[..., 1] - 2.5) + 2 * (2 * X[..., 1]).cos()


def stock_model(X, y, noise=1e-3, **options):
    """A `SingleTaskGP` with set hyperparameters, which is quicker than fitting one."""
    transforms = {"input_transform": Normalize(X.shape[1]), "outcome_transform": Standardize(1)}
    model = SingleTaskGP(X, y[:, None], **transforms | options)
    if "covar_module" not in options:
        model.covar_module.lengthscale = torch.linspace(0.25, 0.35, X.shape[1]).to(X)
    if "train_Yvar" not in options:
        model.likelihood.noise = noise
    model.mean_module.constant = 0.2
    return model.eval()


def assert_close(actual, expected, rtol=1e-7, atol=0.0):
    """Within `rtol` of the largest expected entry."""
    actual, expected = (
        x.detach().cpu().numpy() if isinstance(x, torch.Tensor) else np.asarray(x)
        for x in (actual, expected)
    )
    assert expected.shape in (actual.shape, ())
    atol += rtol * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def dense_correlation(A, B, lengthscale, kernel="matern52", nu=None, shares=None):
    if shares is not None:
        scales, name = np.broadcast_to(np.asarray(lengthscale), len(shares)), kernel.split("_")[1]
        each = [dense_correlation(A[:, [i]], B[:, [i]], x, name) for i, x in enumerate(scales)]
        return np.prod([1 - w + w * g for w, g in zip(shares, each, strict=True)], 0)
    h = np.abs(np.asarray(A)[:, None] - np.asarray(B)) / np.asarray(lengthscale)
    if kernel == "rbf":
        return np.exp(-(h**2) / 2).prod(-1)
    nu = {"matern32": 1.5, "matern52": 2.5}.get(kernel, nu)
    r = np.maximum(np.sqrt(2 * nu) * h, 1e-300)
    with np.errstate(invalid="ignore"):
        return np.where(h > 0, 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r), 1).prod(-1)


def dense_basis(X, trend):
    ones = np.ones((len(X), 1))
    return ones if trend == "constant" else np.hstack([ones, X])


def dense_kriging(X, y, new, lengthscale, variance, noise=0.0, trend="constant", **kernel):
    """The mean and covariance at `new`, from the kriging equations with Lagrange multipliers."""
    X, y, new = map(np.asarray, (X, y, new))

    def prior(A, B):
        return float(variance) * dense_correlation(A, B, lengthscale, **kernel)

    F = dense_basis(X, trend)
    K = prior(X, X) + np.eye(len(X)) * np.asarray(noise)
    system = np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]])
    right = np.vstack([prior(X, new), dense_basis(new, trend).T])
    weights = np.linalg.solve(system, right)
    return weights[: len(X)].T @ y, prior(new, new) - right.T @ weights


def restricted_loss(X, y, lengthscale, variance, noise=0.0, trend="constant", **kernel):
    """-2 log likelihood of the contrasts of `y`."""
    X, y = np.asarray(X), np.asarray(y)
    F = dense_basis(X, trend)
    contrasts = np.linalg.svd(F)[0][:, F.shape[1] :]
    K = variance * dense_correlation(X, X, lengthscale, **kernel) + np.eye(len(X)) * noise
    K, z = contrasts.T @ K @ contrasts, contrasts.T @ y
    return np.linalg.slogdet(K)[1] + z @ np.linalg.solve(K, z)


def distribution(model, X):
    """The mean and covariance that `model.posterior` gives."""
    with torch.no_grad():
        normal = model.posterior(X).distribution
        return normal.mean, normal.lazy_covariance_matrix.to_dense()


class Rebuildable:
    """A model that can be built again with more runs and the same hyperparameters."""

    def __init__(self, kind, n=10):
        self.kind, self.X = kind, points(n)
        self.y = response(self.X)
        self.noise = {"kriging": 0.0, "noisy kriging": 0.3, "stock": 0.02 * self.y.var()}[kind]
        if kind == "stock":
            self.model = stock_model(self.X, self.y, 0.02)
        else:
            self.model = self.with_runs(self.X[:0], self.y[:0])

    def with_runs(self, X, y):
        if self.kind == "stock":
            # A new `SingleTaskGP` would learn its transforms again, and so change its prior.
            distribution(self.model, X)
            return self.model.condition_on_observations(X, y[:, None])
        X, y = torch.cat([self.X, X]), torch.cat([self.y, y])
        return Kriging(X, y, lengthscale=[1.3, 0.9], variance=6.0, noise_variance=self.noise)

    def outcomes(self, x, z):
        """For a run at `x` (`1 x d`), the outputs that lie `z` deviations from the mean."""
        mean, variance = distribution(self.model, x)
        return mean + (variance[0] + self.noise).sqrt() * z


REBUILDABLE = ["kriging", "noisy kriging", "stock"]
