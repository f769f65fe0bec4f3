"""From a config to the library's objects. Torch is imported only inside the functions."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import UserError, blame, suggest, warn
from ..inputs.columns import Columns
from ..models.output import Output
from ..simulators.file_function import FileFunction
from ..simulators.outputs import Outputs
from ..simulators.program import JOURNAL, Program
from ..tables.files import read_bytes
from ..tables.sheets import read_sheet
from .distributions import (
    Correlation,
    Distribution,
    JointDirichlet,
    JointNormal,
    JointPoints,
    Observed,
    Points,
)
from .measurements import read_measurements
from .schema import Config, ModelSection

if TYPE_CHECKING:
    from ..study.study import Study


@dataclass
class Builder:
    """A config, and the folder that its paths are relative to."""

    config: Config
    base: Path
    local: bool = True  # whether the runs are made on this machine
    amend: bool = False

    def study(self, out: Path | None, seed: int | None = None) -> "Study":
        """The study whose journal is in `out`; without one, it only checks the config."""
        inputs, goal, model = self.inputs(), self.goal(), self.model()
        from ..study.study import Study

        return Study(
            goal,
            inputs,
            outputs=self.outputs,
            n_init=self.config.n_init,
            seed=self.config.seed if seed is None else seed,
            path=out and out / JOURNAL,
            device=self.config.device,
            model=model,
            constraints=self.config.constraints,
            amend=self.amend,
        )

    @property
    def problem(self) -> Any:
        name = self.config.problem
        if name is None:
            return None
        from ..problems import PROBLEMS

        if name not in PROBLEMS:
            raise UserError(f"simulator.problem: {name!r} is unknown. {suggest(name, PROBLEMS)}")
        return PROBLEMS[name]

    @cached_property
    def _observed(self) -> tuple[list[str], list[list[float]]]:
        assert isinstance(self.config.inputs, Observed)
        names, rows = self._read(self.config.inputs, "inputs.table")
        counts = len(rows) > 9 and all(b[0] - a[0] == 1 for a, b in pairwise(rows))
        if counts and len(names) > 1 and not self.config.inputs.names:
            warn(
                f"inputs.table: the column {names[0]!r} counts the rows, yet is taken as an input. "
                "To leave it out, list the others in names."
            )
        return names, rows

    def _read(self, section: Observed, key: str) -> tuple[list[str], list[list[float]]]:
        with blame(key):
            sheet = read_sheet(self.base / section.table, section.names, section.decimal)
            if not sheet.rows:
                raise UserError(f"{sheet.path} has no rows below its header.")
            for line, label in sheet.summaries[:1]:
                warn(
                    str(sheet.error(line, f"the row labelled {label!r} counts as an observation."))
                )
            try:
                return sheet.names, sheet.values()
            except UserError as error:
                hint = "" if section.names else " To leave out a column, list the others in names."
                raise UserError(f"{error}{hint}") from None

    @cached_property
    def names(self) -> list[str]:
        section = self.config.inputs
        if section is None:
            return _names_of(self.problem)
        if isinstance(section, Observed):
            return self._observed[0]
        return section.names if not isinstance(section, dict) else list(section)

    @cached_property
    def columns(self) -> Columns:
        from ..inputs.parsing import as_inputs

        return Columns.of(as_inputs(self.inputs()))

    def inputs(self) -> Any:
        section = self.config.inputs
        if section is None:
            return self.problem.inputs
        # A problem reads its columns by position, so its own names in another order would mislead.
        if self.problem is not None:
            own = _names_of(self.problem)
            if len(own) != len(self.names) or (own != self.names and set(own) == set(self.names)):
                raise UserError(f"inputs: {self.config.problem} takes, in order: {', '.join(own)}.")
        if isinstance(section, dict):
            marginals = {name: _marginal(x, f"inputs.{name}") for name, x in section.items()}
            correlation = self.config.correlation
            return _correlated(marginals, correlation) if correlation else marginals
        names = self.names
        if isinstance(section, JointDirichlet):
            from scipy import stats

            return {tuple(names): stats.dirichlet(section.alpha)}
        from ..inputs.joint import MultivariateNormal, Table

        with blame("inputs"):
            if isinstance(section, JointNormal):
                return MultivariateNormal(section.mean, section.covariance, names)
            return Table(self._observed[1], names)

    @property
    def outputs(self) -> dict[str, Output] | None:
        declared = {}
        for name, section in (self.config.outputs or {}).items():
            with blame(f"outputs.{name}"):
                declared[name] = Output(**section.given("pattern", "file", "column", "model"))
        return declared or None

    def goal(self) -> Any:
        section = self.config.goal
        options = section.given("kind", "environment", "tolerances", "num_nodes", "decimal")
        if section.observed is not None:
            with blame("goal.observed"):
                options["observed"], options["sd"] = read_measurements(
                    self.base / section.observed,
                    Outputs.of(self.outputs, self.names),
                    section.sd,
                    section.decimal,
                )
        if section.kind in ("minimize", "maximize"):
            options["environment"] = (
                self._tolerances() if section.tolerances else self._environment()
            )
        import seqdesign_torch

        goal = getattr(seqdesign_torch, section.kind.title().replace("_", ""))
        limits = []
        for name, limit in self.config.limits.items():
            with blame(f"limits.{name}"):
                limits.append(seqdesign_torch.Limit(name, **limit.given()))
        if section.criterion is not None and section.criterion not in goal.CRITERIA:
            hint = suggest(section.criterion, goal.CRITERIA)
            raise UserError(f"goal.criterion: {section.criterion!r} is unknown. {hint}")
        with blame("goal"):
            if section.kind == "failure_probability":
                return goal(*limits, **options)
            made = goal(**options, **({"subject_to": limits} if limits else {}))
        scatters = any(own.stochastic for own in (self.outputs or {}).values())
        if getattr(made, "risk", "mean") != "mean" and not (made.environment or scatters):
            raise UserError(
                f"goal: risk={made.risk!r} is over an environment; give one, or tolerances, or set "
                "stochastic = true for that output."
            )
        return made

    def _marginals(self, section: Any, key: str) -> dict[str, Any]:
        self._require_inputs(section, key)
        return {name: _environmental(x, f"{key}.{name}") for name, x in section.items()}

    def _require_inputs(self, names: Any, key: str) -> None:
        for name in names:
            if name not in self.names:
                raise UserError(f"{key}: {name!r} is not in [inputs]. {suggest(name, self.names)}")

    def _tolerances(self) -> Any:
        errors = self._marginals(self.config.goal.tolerances, "goal.tolerances")
        conditions = self._marginals(self.config.goal.environment or {}, "goal.environment")
        from ..inputs.environment import Environment

        with blame("goal.tolerances"):
            return Environment.tolerances(errors, conditions=conditions)

    def _environment(self) -> Any:
        section, key = self.config.goal.environment, "goal.environment"
        if section is None:
            return self.problem.environment if self.problem is not None else None
        weights = None
        if isinstance(section, Observed):
            names, points = self._read(section, f"{key}.table")
            if names[-1].casefold() == "weight" and names[-1] not in self.names:
                weights = [row.pop() for row in points]
                names = names[:-1]
        elif isinstance(section, JointPoints):
            names, points, weights = section.names, section.points, section.weights
        else:
            names = list(section)
        self._require_inputs(names, key)
        from ..inputs.environment import Environment

        if not isinstance(section, dict):
            with blame(key):
                return Environment(names, points, weights)
        marginals, nodes = self._marginals(section, key), self.config.goal.num_nodes
        with blame(key):
            return Environment.independent(marginals, **({"num_nodes": nodes} if nodes else {}))

    def model(self) -> Any:
        if self.outputs is None:
            return _fitter(self.config.model)
        return {name: _fitter(self.config.model_of(name)) for name in self.outputs}

    def simulator(self, out: Path) -> Any:
        """The simulator of `run`, once all that would fail at its first run is refused."""
        section = self.config.simulator
        if self.config.budget is None:
            raise UserError("budget: is missing; give the number of runs at the top of the file.")
        if section is None:
            raise UserError(
                "simulator: is missing. Add [simulator] with a command, a function or a problem, "
                "or do the runs yourself with `seqdesign ask` and `seqdesign tell`."
            )
        simulator, names = self.recorded(out), self.names
        if isinstance(simulator, FileFunction):
            simulator.load()
        if isinstance(simulator, Program):
            with blame("outputs", "."):
                outputs = Outputs.of(self.outputs, names)
            with blame("simulator", "."):
                simulator._check(names, outputs, self.local)
            with blame("outputs", "."):
                simulator._identity(outputs)
        return simulator or self.problem

    def recorded(self, out: Path) -> FileFunction | Program | None:
        """The simulator, if it is of a kind that the journal keeps track of. Nothing is run."""
        section = self.config.simulator
        if section is None or section.problem:
            return None
        if section.function:
            return FileFunction(section.function, self.base)
        options = section.given()
        if outputs := self.config.outputs:
            options["pattern"] = {k: x.pattern or section.pattern for k, x in outputs.items()}
            options["output"] = {k: x.file or section.output for k, x in outputs.items()}
            options["column"] = {k: x.column for k, x in outputs.items()}
        with blame("simulator", "."):
            return Program(**options, folder=out / "runs", base=self.base)

    def fingerprint(self, name: str) -> str:
        """Changes with the settings and the files they name, but not with the budget or seed."""
        config = self.config
        settings = config.model_dump(exclude_defaults=True, exclude={"budget", "seed"})
        order = list(config.inputs) if isinstance(config.inputs, dict) else []
        digest = hashlib.sha256(json.dumps([name, settings, order], sort_keys=True).encode())
        tables = (config.inputs, config.goal.environment)
        files = [table.table for table in tables if isinstance(table, Observed)]
        files += [config.goal.observed] if config.goal.observed else []
        if section := config.simulator:
            files += section.template
            files += [section.function.rpartition(":")[0]] if section.function else []
        for file in files:
            digest.update(read_bytes(self.base / file))
        return digest.hexdigest()[:8]


def _correlated(marginals: dict[str, Any], section: Correlation) -> Any:
    import numpy as np

    from ..inputs.copula import GaussianCopula

    index = [list(marginals).index(name) for name in section.names or marginals]
    matrix = np.eye(len(marginals))
    matrix[np.ix_(index, index)] = section.matrix
    with blame("correlation.matrix"):
        return GaussianCopula(marginals, matrix)


def _fitter(section: ModelSection) -> Any:
    if not section.model_fields_set:
        return None
    from ..models.fitting import KrigingFitter, fit_single_task_gp

    if section.kind == "single_task_gp":
        return fit_single_task_gp
    with blame("model"):
        return KrigingFitter(**section.given("kind"))


def _names_of(problem: Any) -> list[str]:
    from ..inputs.parsing import as_inputs

    return list(as_inputs(problem.inputs).names)


def _marginal(section: Distribution, key: str) -> Any:
    with blame(key):
        return section.build()


def _environmental(section: Distribution | Points, key: str) -> Any:
    if isinstance(section, Points):
        return section.points, section.weights
    if section.values is not None:
        return section.values, section.weights
    if section.alpha is not None:
        raise UserError(f"{key}: a Dirichlet distribution belongs in [inputs]; here, list points.")
    return _marginal(section, key)
