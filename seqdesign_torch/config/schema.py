"""The keys of the config file. Options left unset take the library's defaults."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ..capacity import MAX_BATCH, MAX_OUTPUTS, MAX_RUNS
from ..errors import suggest
from ..simulators.outputs import UNNAMED
from ..simulators.program import check_words
from ..simulators.reading import check_column, check_pattern
from .distributions import Correlation, Environments, Inputs, Marginals
from .section import BadKey, Count, NonNegative, Positive, Section, Text, check_choice

MAX_SEEDS = 1000
MAX_WORKERS = 256

_EVERY_GOAL = ("output", "criterion", "tolerance")
_OPTIMUM = (
    *_EVERY_GOAL,
    "patience",
    "num_samples",
    "environment",
    "num_nodes",
    "tolerances",
    "risk",
    "alpha",
)
GOAL_KEYS = {
    "quantile": ("alpha", *_EVERY_GOAL, "sample_size", "num_candidates", "polish", "focus"),
    "minimize": _OPTIMUM,
    "maximize": _OPTIMUM,
    "emulate": _EVERY_GOAL,
    "failure_probability": ("criterion", "tolerance", "count_crashes"),
    "calibrate": ("observed", "sd", "decimal", "criterion", "tolerance"),
}
MODEL_KEYS = {
    "kriging": ("kernel", "trend", "noise_variance", "input_scale", "output_scale", "unskew"),
    "single_task_gp": (),
}
SIMULATOR_KEYS = {
    "command": ("command", "template", "output", "pattern", "timeout"),
    "function": ("function",),
    "problem": ("problem",),
}

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Runs = Annotated[int, Field(ge=1, le=MAX_RUNS)]
Texts = Annotated[list[Text], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


class _Subsection(Section):
    @classmethod
    def _hint(cls, key: str) -> str:
        # TOML gives a key to the last header above it, which surprises those who append one.
        if key in Config.model_fields:
            return "Move it to the top of the file, above the first [table]."
        return super()._hint(key)


class GoalSection(_Subsection):
    kind: str
    output: Text | None = None
    criterion: Text | None = None
    tolerance: NonNegative | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] | None = None
    sample_size: Count | None = None
    num_candidates: Count | None = None
    polish: bool | None = None
    focus: bool | None = None
    patience: Count | None = None
    num_samples: Count | None = None
    environment: Environments | None = None
    num_nodes: Count | None = None
    tolerances: Marginals | None = None
    risk: Text | None = None
    count_crashes: bool | None = None
    observed: Text | None = None
    sd: Any = None
    decimal: Literal[".", ","] | None = None

    @field_validator("sd")
    @classmethod
    def _numbers_or_text(cls, value: Any) -> Any:
        for each in value.values() if isinstance(value, dict) else [value]:
            if not (isinstance(each, str) or (type(each) in (int, float) and 0 < each < math.inf)):
                raise ValueError(
                    'should be a number above 0, a column\'s heading or "estimate", or a table of '
                    f"those by output; not {each!r:.60}."
                )
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_choice("kind", self.kind, GOAL_KEYS)
        self.allow_only(["kind", *GOAL_KEYS[self.kind]], f"the goal {self.kind!r}")
        if self.kind == "quantile" and self.alpha is None:
            raise BadKey("alpha", "is missing; give the quantile's level, such as 0.99.")
        if self.kind == "calibrate" and self.observed is None:
            raise BadKey("observed", "is missing; name the CSV file of the measurements.")
        if self.num_nodes is not None and not isinstance(self.environment, dict):
            raise BadKey("num_nodes", "applies only to distributions in [goal.environment].")
        if self.tolerances and not isinstance(self.environment, dict | None):
            raise BadKey(
                "tolerances", "goes only with a distribution for each input in [goal.environment]."
            )
        return self


class ModelSection(_Subsection):
    kind: str = "kriging"
    kernel: Text | None = None
    trend: Text | None = None
    noise_variance: NonNegative | None = 0.0
    input_scale: Text | None = None
    output_scale: Text | None = None
    unskew: bool | None = None

    @field_validator("noise_variance", mode="before")
    @classmethod
    def _none_is_estimated(cls, value: Any) -> Any:
        if isinstance(value, str) and value != "estimate":
            raise ValueError(f'should be a number or "estimate", not {value!r}.')
        return None if value == "estimate" else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_choice("kind", self.kind, MODEL_KEYS)
        self.allow_only(["kind", *MODEL_KEYS[self.kind]], f"the model {self.kind!r}")
        return self


class OutputSection(_Subsection):
    pattern: Annotated[Text, AfterValidator(check_pattern)] | None = None
    file: Text | None = None
    unit: Text | None = None
    floor: Annotated[float, Field(allow_inf_nan=True)] | None = None
    ceiling: Annotated[float, Field(allow_inf_nan=True)] | None = None
    step: float | None = None
    stochastic: bool = False
    size: int | None = None
    column: Annotated[Any, AfterValidator(check_column)] = None
    model: ModelSection | None = None


class LimitSection(_Subsection):
    low: float | None = None
    high: float | None = None
    probability: float | None = None


class SimulatorSection(_Subsection):
    command: Annotated[list[Text], BeforeValidator(check_words)] | None = None
    template: Texts = Field(default_factory=list)
    output: Text | None = None
    pattern: Annotated[Text, AfterValidator(check_pattern)] | None = None
    timeout: Positive | None = None
    function: Text | None = None
    problem: Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        kinds = [kind for kind in SIMULATOR_KEYS if kind in self.model_fields_set]
        if len(kinds) != 1:
            raise ValueError("needs exactly one of command, function and problem.")
        self.allow_only(SIMULATOR_KEYS[kinds[0]], f"a {kinds[0]}")
        if self.function is not None and not re.fullmatch(r".+\.py:\w+", self.function):
            raise BadKey("function", f'should look like "file.py:name", not {self.function!r}.')
        return self


class Machines(Section):
    """Where the work is done."""

    workers: Annotated[int, Field(ge=1, le=MAX_WORKERS)] = 1
    scheduler: Text | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if {"workers", "scheduler"} <= self.model_fields_set:
            raise BadKey("workers", "counts local workers; remove either it or scheduler.")
        return self


class Config(Machines):
    """One study."""

    budget: Any = None  # of runs, or a fidelity's cost
    batch_size: Annotated[int, Field(ge=1, le=MAX_BATCH)] | None = None
    seed: Seed | None = None
    n_init: Runs | None = None
    device: Text | None = None
    constraints: Texts = Field(default_factory=list)
    goal: GoalSection
    model: ModelSection = ModelSection()
    inputs: Inputs | None = None
    correlation: Correlation | None = None
    outputs: (
        Annotated[dict[Text, OutputSection], Field(min_length=1, max_length=MAX_OUTPUTS)] | None
    ) = None
    limits: dict[Text, LimitSection] = Field(default_factory=dict)
    simulator: SimulatorSection | None = None

    @classmethod
    def _hint(cls, key: str) -> str:
        homes: dict[str, type[Section]] = {
            "goal": GoalSection,
            "model": ModelSection,
            "simulator": SimulatorSection,
            "replications": ReplicationsSection,
        }
        for name, section in homes.items():
            if key in section.model_fields:
                return f"Move it under [{name}]."
        return suggest(key, [*cls.model_fields, "replications"])

    @property
    def has_levels(self) -> bool:
        return isinstance(self.inputs, dict) and any(x.costs for x in self.inputs.values())

    @property
    def problem(self) -> str | None:
        return self.simulator.problem if self.simulator else None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.inputs is None and self.problem is None:
            raise BadKey("inputs", "is missing; add [inputs] with x = { low = 0, high = 1 }.")
        if self.budget is not None:
            self._check_budget()
        if self.correlation:
            self.correlation.check(self.inputs)
        self._check_outputs()
        return self

    def _check_budget(self) -> None:
        budget = self.budget
        if type(budget) not in ((int, float) if self.has_levels else (int,)):
            what = "cost" if self.has_levels else "whole number"
            raise BadKey("budget", f"should be a {what}, not {budget!r:.80}.")
        if not 0 < budget < math.inf:
            raise BadKey("budget", "should be greater than 0, and finite.")
        if self.has_levels:
            return
        if budget > MAX_RUNS:
            raise BadKey("budget", f"should be less than or equal to {MAX_RUNS}.")
        if self.n_init and self.n_init > budget:
            raise BadKey("n_init", f"exceeds the budget of {budget}, which includes it.")

    def _check_outputs(self) -> None:
        outputs, simulator = self.outputs or {}, self.simulator
        if self.goal.output is not None and outputs:
            check_choice("goal.output", self.goal.output, outputs)
        for name in self.limits:
            check_choice("limits", name, outputs or [UNNAMED])
        if self.limits and self.goal.kind in ("quantile", "emulate", "calibrate"):
            raise BadKey("limits", f"does not apply to the goal {self.goal.kind!r}.")
        if not self.limits and self.goal.kind == "failure_probability":
            raise BadKey("limits", "is missing; add [limits] with y = { high = 250 }.")
        for name, output in outputs.items():
            if simulator and not simulator.command and (output.pattern or output.file):
                raise BadKey(f"outputs.{name}", "pattern and file apply only to a command.")
            if simulator and not simulator.command and output.column:
                raise BadKey(f"outputs.{name}", "column applies only to a command.")
        own = len(outputs) > 1 or any(output.pattern for output in outputs.values())
        if simulator and simulator.pattern and own:
            raise BadKey("simulator.pattern", "move it to its output, under [outputs].")

    def model_of(self, output: str) -> ModelSection:
        """`[model]`, with the output's own keys over it."""
        own = self.outputs[output].model if self.outputs and output in self.outputs else None
        if own is None or own.kind != self.model.kind:
            return own or self.model
        return self.model.model_copy(update=own.given())


class Seeds(Section):
    seeds: list[int] | int | None = None

    @field_validator("seeds", mode="plain")
    @classmethod
    def _count_or_list(cls, value: Any) -> Any:
        if type(value) is int and 1 <= value <= MAX_SEEDS:
            return value
        listed = isinstance(value, list) and all(type(v) is int and 0 <= v < 2**32 for v in value)
        if listed and 1 <= len(value) == len(set(value)) <= MAX_SEEDS:
            return value
        raise ValueError(f"should be a count up to {MAX_SEEDS}, or a list of different seeds.")


class ReplicationsSection(Seeds, _Subsection):
    criteria: list[Text] = Field(default_factory=list)
    variants: dict[Text, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.criteria:
            if name in self.variants or self.criteria.count(name) > 1:
                raise BadKey("criteria", f"{name!r} names two variants; remove or rename one.")
        return self


class Replicated(Machines):
    """The keys that the variants of a file share."""

    replications: ReplicationsSection
