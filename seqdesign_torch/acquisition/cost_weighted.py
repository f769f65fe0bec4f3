"""What a run tells, over what it costs.

After Stroh, Bect, Demeyer, Fischer, Marquis and Vazquez, "Sequential design of multi-fidelity
computer experiments: maximizing the rate of stepwise uncertainty reduction".
"""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..inputs.fidelity import Fidelity
from ..inputs.levels import Levels
from ..numerics.checks import as_count
from .base import Criterion, SampleCriterion


class CostWeighted(Criterion):
    """A criterion's gain from a batch, over the batch's cost. Of a log form, it is the logarithm.

    Search it with `optimize_acqf_mixed`, and one entry of `fixed_features_list` for each level.

    Args:
        criterion: a `QuantileVariance`, `ExcursionVariance`, `WeightedIntegratedVariance` or
            `KnowledgeGradient`, or a log form, whose sample is at the dearest level. Its model
            must know the levels: `Kriging` with `fidelity`, or `SingleTaskMultiFidelityGP`.
        costs: for each value of the fidelity column, what one run costs.
        column: that column.
    """

    def __init__(
        self, criterion: SampleCriterion, costs: Mapping[Any, float] | Fidelity, column: int = -1
    ) -> None:
        if not getattr(criterion, "_is_a_gain", False):
            raise ValueError(
                "criterion must measure what a run tells about a sample: QuantileVariance, "
                "ExcursionVariance, WeightedIntegratedVariance, KnowledgeGradient or a log form; "
                f"got a {type(criterion).__name__}."
            )
        sample = criterion._fixed.X
        super().__init__(criterion.model, dim := sample.shape[-1])
        column = as_count(column, "column", -dim, dim - 1) % dim
        prices = (costs if isinstance(costs, Fidelity) else Fidelity(costs))._by_number
        self._levels = levels = Levels(column, tuple(prices), tuple(prices.values()))
        if not (levels.holds(sample) & levels.is_finest(sample)).all():
            raise ValueError(
                f"The criterion's X_mc must be at the dearest level: set its column {column} to "
                f"{levels.values[-1]:g}. If the fidelity is another column, give that as column=."
            )
        _require_known(levels, criterion._current.prior.levels)
        self._log, self._models, self._output = criterion._log, criterion._models, criterion._output
        self._criterion, self._pending = _borrowed(criterion), criterion._pending

    def _take_pending(self, pending: Tensor | None) -> None:
        self._criterion.set_X_pending(pending)

    def _row_cost(self, q: int) -> float:
        return self._criterion._chunk_cost(q)

    def _value(self, X: Tensor) -> Tensor:
        gain, cost = self._criterion._gain(X), self._levels.cost(X).sum(-1)
        return gain - cost.log() if self._log else gain / cost


def _borrowed(criterion: SampleCriterion) -> SampleCriterion:
    """A copy that has its own pending points, and leaves the model to its owner's state dict."""
    own = copy.copy(criterion)
    modules = {name: part for name, part in criterion._modules.items() if name != "model"}
    own.__dict__.update(_modules=modules, _buffers=dict(criterion._buffers), model=criterion.model)
    return own


def _require_known(levels: Levels, own: Levels | None) -> None:
    """A `Kriging` takes any other value for the nearest of its own, and so at the wrong price."""
    if own is None:
        return
    priced = torch.tensor(levels.values, dtype=torch.float64, device="cpu")[:, None]
    alone = own._replace(column=0)
    if own.column != levels.column or not (
        alone.holds(priced).all() and alone.is_finest(priced[-1])
    ):
        raise ValueError(
            f"costs are for the values {list(levels.values)} of column {levels.column}, but the "
            f"model has {list(own.values)} in column {own.column}, with the finest last. Give it "
            f"fidelity={{{levels.column}: {list(levels.values)}}}."
        )
