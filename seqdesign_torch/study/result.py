"""What a study concludes."""

import math
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from botorch.models.model import Model
from torch import Tensor

from ..analysis.prediction import Prediction, predict
from ..analysis.sensitivity import Sensitivity, sensitivity
from ..errors import warn
from ..goals.base import Answer
from ..goals.wording import estimate_words
from ..inputs.columns import Columns
from ..inputs.labels import Label
from ..inputs.naming import heading
from ..inputs.scale import Scale
from ..journal.records import Failure, Step
from ..legacy import upgraded_result
from ..numerics.modes import outside_inference
from ..tables.numbers import side_of
from .card import card
from .context import ResultContext
from .listing import run_table
from .runs import threads_for


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of a study, with the runs and the model behind it.

    Attributes:
        estimate: what `label` says, such as the quantile or the best value.
        interval: 95%.
        best_x: the optimum (its controls, given an environment) or the best fit; else None.
        X, Y: the successful runs, `n x d` and `n x m`, in the order in which they finished. Y is
            NaN where a run lacks an output that the goal does not need, and 50 for ">50".
        numbers: of those runs.
        outputs, output: the names of those in `Y` and of the goal's, if they have names.
        units: by name, of the inputs and outputs that have one.
        model: of the goal's output, or its first limit's, in the user's units.
        models: of each output that the goal needs, by name; "y" for one without a name.
        history: a `Step` for each number of successes at which runs were proposed, then this one.
        label: what `estimate` is, in words.
        names, best_names: of the columns of `X`, and of the entries of `best_x`.
        bounds: `2 x d`, the box in which runs are proposed.
        failures: the runs that did not give the goal's output.
        warnings: reasons to distrust the answer.
        posterior_mean: of the quantile or the optimum.
        alpha: the quantile's level.
        rmse, q2: the leave-one-out error of an emulator, and the share of variance it explains.
        scale: each input's own, on which it is searched and drawn.
        sentence, wording: the answer in the goal's own words: for anyone, and in full as lines.
        kinds: in words, what each output of `models` was taken for: "exact", "clipped below at 0".
        categories: by name, the values of each input whose column holds their indices.
        sizes: by name, of the outputs that are curves. Each takes so many columns of `Y`.
        details: whatever else the goal concludes, each readable as an attribute. With a
            `Fidelity`, that has its name as `fidelity`, its `levels`, and the `cost` so far.
    """

    estimate: float
    interval: tuple[float, float]
    best_x: Tensor | None
    X: Tensor
    Y: Tensor
    model: Model
    history: list[Step]
    label: str
    names: list[str]
    bounds: Tensor
    best_names: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    posterior_mean: float | None = None
    alpha: float | None = None
    rmse: float | None = None
    q2: float | None = None
    scale: Scale | None = None
    wording: Sequence[str] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    numbers: Sequence[int] = ()
    outputs: Sequence[str] = ()
    output: str | None = None
    units: Mapping[str, str] | None = None
    models: Mapping[str, Model] | None = None
    sentence: str = ""
    _background: ResultContext | None = None  # under its released name
    kinds: Mapping[str, str] | None = None
    categories: Mapping[str, Sequence[Label]] | None = None
    sizes: Mapping[str, int] | None = None

    @classmethod
    def of(cls, answer: Answer, **fields: Any) -> Self:
        fields |= {k: v for k, v in answer.details.items() if k in cls.__dataclass_fields__}
        return cls(
            answer.estimate, answer.interval, answer.best_x, **fields, details=answer.details
        )

    @property
    def best(self) -> dict[str, Any] | None:
        """`best_x` by name, with each category as its text."""
        if self.best_x is None:
            return None
        return Columns(self.best_names, labels=self.categories or {}).written(self.best_x.tolist())

    @property
    def runs(self) -> int:
        """All finished runs, failed ones included."""
        return len(self.X) + self.failed

    @property
    def failed(self) -> int:
        return len(self.failures)

    @outside_inference
    def predict(self, X: Any, output: str | None = None) -> Prediction:
        """The output and its 95% band at n rows of inputs, in the user's units.

        Args:
            X: an `n x d` tensor or array; or a frame or dict, matched by name.
            output: any of the study's; by default the goal's.
        """
        behind = self._behind
        return predict(behind.surrogate(output), behind.nominal, X, behind.name_of(output))

    @outside_inference
    def sensitivity(self, output: str | None = None) -> Sensitivity:
        """Of an output, by default the goal's: Sobol indices, or if inputs depend, Shapley's."""
        behind = self._behind
        with threads_for(len(self.X)):
            own = behind.of_a_number(output, "sensitivity")
            return sensitivity(own, behind.nominal, behind.rng())

    def to_frame(self) -> Any:
        """Every finished run, as a pandas frame that `study.tell(frame, frame)` reads back."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas.") from None
        inputs, outputs = Columns.of(self._behind.inputs), self._behind.outputs
        header, *rows = run_table(
            self._behind.runs, {}, inputs, outputs, math.nan, self._behind.seeds
        )
        numbers = dict.fromkeys([*inputs.whole, *outputs.headings], float)
        # A column that holds a bound keeps it as text, such as ">50".
        bounded = {name for row in rows for name, x in zip(header, row, strict=True) if side_of(x)}
        rows = [[repr(x) if side_of(x) else x for x in row] for row in rows]
        numbers = {name: kind for name, kind in numbers.items() if name not in bounded}
        seeds = {header[-1]: "Int64"} if self._behind.seeds else {}
        return pd.DataFrame(rows, columns=header).astype(numbers | seeds)

    @property
    def _behind(self) -> ResultContext:
        if self._background is None:
            raise ValueError("This result has lost its study; get a new one from study.result().")
        return self._background

    @property
    def _y(self) -> Tensor:
        """The goal's output at each run."""
        return self._column(self.output)

    def _column(self, name: str | None) -> Tensor:
        """Of `Y`, for an output that is a number."""
        before = self.outputs[: self.outputs.index(name)] if name in self.outputs else ()
        return self.Y[:, sum((self.sizes or {}).get(other, 1) for other in before)]

    def _heading(self, name: str) -> str:
        return heading(name, (self.units or {}).get(name))

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["details"][name]
        except KeyError:
            raise AttributeError(f"This Result has no attribute {name!r}.") from None

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._background)
        except Exception as error:  # which must not cost the user the answer
            warn(
                f"An input's distribution, a constraint or the model's fitter cannot be pickled "
                f"({error}). The copy keeps the answer, the runs and the models, but cannot "
                "predict or make a report. For those, keep the study's journal."
            )
            return vars(self) | {"_background": None}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_result(state))

    @property
    def _lines(self) -> list[str]:
        lines = self.wording or estimate_words(self.label, self.estimate, self.interval)
        failed = f", of which {self.failed} failed" if self.failed else ""
        return [*lines, f"Runs: {self.runs}{failed}"]

    def __repr__(self) -> str:
        return "\n".join([*self._lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return card(self.sentence or self.label, self._lines, self.warnings)
