"""Leave-one-out cross-validation from one factorisation."""

from botorch.models.model import Model
from torch import Tensor

from .adapter import empty_like_model, moments_of
from .moments import Moments


def _predictions(moments: Moments, by_run: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Outputs, means and variances. Unless `by_run`, repeats are left out together."""
    found = moments.run_by_run() if by_run else (moments.y, *moments.leave_one_out())
    runs, terms = moments.whitened_basis.shape[-2:]
    if runs <= terms:
        raise ValueError(f"model has {runs} runs; leaving one out needs {terms + 1}. Add runs.")
    return found


def standardised_squared_errors(moments: Moments, by_run: bool = False) -> Tensor:
    """Each run's squared leave-one-out residual over its variance, `n`."""
    y, mean, variance = _predictions(moments, by_run)
    return (y - mean).square() / variance


def misses(moments: Moments, bounds: Tensor | None) -> Tensor:
    """How far each run's prediction from the others is from its output, or its `n x 2` bounds."""
    mean = moments.leave_one_out()[0]
    return (moments.y if bounds is None else mean.clamp(*bounds.T)) - mean


def expected_squared_errors(moments: Moments, by_run: bool = False) -> Tensor:
    ratio = standardised_squared_errors(moments, by_run)
    return (1 + ratio) / (2 + 4 * ratio).sqrt()


def leave_one_out(model: Model) -> tuple[Tensor, Tensor]:
    """The mean and variance, each `n`, of every run's output as predicted from the other runs.

    Hyperparameters are held fixed. `Kriging` estimates its trend again each time. The variance
    includes the run's noise. A batch of models gives `models x n`.
    """
    _, mean, variance = _predictions(moments_of(model, batch=True), by_run=True)
    like = empty_like_model(model)
    return mean.to(like), variance.to(like)


def expected_squared_loo(model: Model) -> Tensor:
    """ES-LOO, `n`: each squared leave-one-out error's expectation over its standard deviation."""
    moments = moments_of(model, batch=True)
    return expected_squared_errors(moments, by_run=True).to(empty_like_model(model))
