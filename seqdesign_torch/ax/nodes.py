"""The stages of a strategy: when the starting design ends, and the criterion's trials."""

import math
from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.data_utils import DataLoaderConfig
from ax.adapter.registry import Generators, MBM_X_trans_base
from ax.core.experiment import Experiment
from ax.core.experiment_status import ExperimentStatus
from ax.core.generator_run import GeneratorRun
from ax.core.trial_status import TrialStatus
from ax.core.utils import get_pending_observation_features_based_on_trial_status
from ax.exceptions.generation_strategy import GenerationStrategyRepeatedPoints
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials, TransitionCriterion
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.utils.common.constants import Keys
from ax.utils.common.random import with_rng_seed

from ..acquisition.ax_checks import POINTS
from ..errors import warn
from .checks import check_controls, checked_options
from .columns import encoded, encoded_environment
from .options import Options, default_sizes
from .results import check_levels, check_results, results_of
from .sample import uniform_sample
from .search import CriterionAcquisition, needs_pool

_LEAST_RESULTS = 3
_POOL = 1024


class StartingDesignDone(TransitionCriterion):
    """Met once `n_init` trials are under way, and half of them have results."""

    def __init__(self, transition_to: str, n_init: int | None = None) -> None:
        super().__init__(transition_to)
        self.n_init = n_init

    def is_met(self, experiment: Experiment, curr_node: GenerationNode) -> bool:
        strategy = curr_node.generation_strategy
        # Ax asks this before its first trial, which is the time to refuse what cannot work.
        node = strategy.nodes_by_name[self.transition_to]
        checked_options(experiment, node.criterion, node.options)

        dim = len(experiment.search_space.tunable_parameters)
        size = min(max(3 * dim, dim + 4), dim + 20) if self.n_init is None else self.n_init
        # The earlier points of a batch are not trials yet.
        unissued = len(strategy._generator_runs) - len(curr_node.trials_from_node)
        started = MinTrials(
            size - unissued,
            self.transition_to,
            not_in_statuses=[TrialStatus.FAILED, TrialStatus.ABANDONED],
            use_all_trials_in_exp=True,
        )
        finished = MinTrials(
            max(math.ceil(size / 2), _LEAST_RESULTS),
            self.transition_to,
            only_in_statuses=[TrialStatus.COMPLETED],
            use_all_trials_in_exp=True,
            count_only_trials_with_data=True,
        )
        return started.is_met(experiment, curr_node) and finished.is_met(experiment, curr_node)


class CriterionNode(GenerationNode):
    """Keeps the options in the user's terms, and turns them into the model's for each trial.

    A proposal depends on the trials alone, since Ax saves neither its seed nor its model.
    """

    def __init__(
        self, criterion: type, options: Options, surrogate: ModelConfig, optimizer_options: Options
    ) -> None:
        self.criterion, self.options = criterion, options
        self.surrogate, self.optimizer_options = surrogate, optimizer_options
        settings = {
            "botorch_acqf_class": criterion,
            "acquisition_class": CriterionAcquisition,
            "surrogate_spec": SurrogateSpec(model_configs=[surrogate]),
            # None of these touches the output, or makes a column of a trial's progression.
            "transforms": MBM_X_trans_base,
            "data_loader_config": DataLoaderConfig(
                fit_only_completed_map_metrics=True, latest_rows_per_group=1
            ),
        }
        self._results: Any = None  # those that the model has seen
        # Ax's default is one object, whose state all clients share.
        fallback = GeneratorSpec(Generators.SOBOL, generator_key_override="Fallback_Sobol")
        super().__init__(
            criterion.__name__,
            [GeneratorSpec(Generators.BOTORCH_MODULAR, settings)],
            should_deduplicate=True,
            suggested_experiment_status=ExperimentStatus.OPTIMIZATION,
            fallback_specs={GenerationStrategyRepeatedPoints: fallback},
        )

    def _fit(self, experiment: Experiment, data: Any = None, **kwargs: Any) -> None:
        check_results(results := results_of(experiment))
        # An adapter that is kept would miss a change of objective.
        self.generator_specs = [self.generator_spec.copy()]
        with with_rng_seed(0):
            super()._fit(experiment, data, **kwargs)
        self._results = results

    @property
    def _fitted_adapter(self) -> Adapter | None:
        """For `predict`. Ax's would lack the latest results, and be missing after a load."""
        experiment = self._generation_strategy and self._generation_strategy._experiment
        if experiment is not None and not results_of(experiment).equals(self._results):
            try:
                self._fit(experiment)
            except Exception as error:  # saving asks for it too, and must not fail
                warn(f"No model could be fitted to the trials: {error}")
                return None
        return super()._fitted_adapter

    def gen(
        self,
        *,
        experiment: Experiment,
        pending_observations: dict[str, list[Any]] | None,
        skip_fit: bool = False,
        data: Any = None,
        **kwargs: Any,
    ) -> GeneratorRun | None:
        options = checked_options(experiment, self.criterion, self.options)
        if not skip_fit:
            self._fit(experiment, data)
        # The batch's last point may have come from the fallback.
        self._generator_spec_to_gen_from = self.generator_spec
        # Ax leaves out a running trial that has reported progress.
        pending = get_pending_observation_features_based_on_trial_status(experiment) or {}
        for metric, points in (pending_observations or {}).items():
            pending[metric] = [*pending.get(metric, []), *points]
        fixed = getattr(kwargs.get("fixed_features"), "parameters", {})
        check_controls(experiment.search_space, self.criterion, options, fixed)
        check_levels(options, self._results, experiment.optimization_config.objective.metric_names)
        with with_rng_seed(len(experiment.trials)):
            settings = self._settings(experiment, options, fixed)
            return super().gen(
                experiment=experiment,
                pending_observations=pending,
                skip_fit=True,
                data=data,
                model_gen_options=settings,
                **kwargs,
            )

    def _settings(self, experiment: Experiment, options: Options, fixed: Options) -> Options:
        """Of one search. Unlike a generator's arguments, they are not stored with each trial."""
        adapter = self.generator_spec.fitted_adapter
        space, seed = experiment.search_space, len(experiment.trials)
        for name, size in default_sizes(self.criterion, options).items():
            # Fixing a parameter for one trial limits where it runs, not what is asked.
            options[name] = uniform_sample(space, size, seed, {} if name == "X_mc" else fixed)
        options |= {name: encoded(options[name], adapter) for name in POINTS if name in options}
        if "environment" in options:
            weights = options.pop("weights", None)
            options["environment"] = encoded_environment(options["environment"], weights, adapter)
        pool = options.get("candidates")
        if pool is None and needs_pool(self.criterion, adapter.parameters):
            pool = encoded(uniform_sample(space, _POOL, seed + 1, fixed), adapter)
        return {
            Keys.ACQF_KWARGS.value: options,
            Keys.AX_ACQUISITION_KWARGS.value: {"pool": pool},
            Keys.OPTIMIZER_KWARGS.value: self.optimizer_options,
        }
