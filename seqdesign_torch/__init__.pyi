# The public names. This file is also what `__init__.py` loads them from.
from .acquisition.cost_weighted import CostWeighted as CostWeighted
from .acquisition.emulation import (
    LogExpectedImprovementForGlobalFit as LogExpectedImprovementForGlobalFit,
)
from .acquisition.emulation import LogMutualInformation as LogMutualInformation
from .acquisition.emulation import LogPosteriorVariance as LogPosteriorVariance
from .acquisition.excursion import ExcursionVariance as ExcursionVariance
from .acquisition.excursion import LogExcursionVariance as LogExcursionVariance
from .acquisition.integrated import IntegratedExpectedImprovement as IntegratedExpectedImprovement
from .acquisition.integrated import IntegratedPredictionError as IntegratedPredictionError
from .acquisition.integrated import (
    LogIntegratedExpectedImprovement as LogIntegratedExpectedImprovement,
)
from .acquisition.integrated import LogIntegratedPredictionError as LogIntegratedPredictionError
from .acquisition.knowledge_gradient import KnowledgeGradient as KnowledgeGradient
from .acquisition.knowledge_gradient import LogKnowledgeGradient as LogKnowledgeGradient
from .acquisition.multipoint import qAnalyticExpectedImprovement as qAnalyticExpectedImprovement
from .acquisition.multipoint import (
    qLogAnalyticExpectedImprovement as qLogAnalyticExpectedImprovement,
)
from .acquisition.pseudo_improvement import (
    LogPseudoExpectedImprovement as LogPseudoExpectedImprovement,
)
from .acquisition.pseudo_improvement import PseudoExpectedImprovement as PseudoExpectedImprovement
from .acquisition.quantile import LogQuantileVariance as LogQuantileVariance
from .acquisition.quantile import QuantileProbability as QuantileProbability
from .acquisition.quantile import QuantileVariance as QuantileVariance
from .acquisition.weighted_variance import (
    LogWeightedIntegratedVariance as LogWeightedIntegratedVariance,
)
from .acquisition.weighted_variance import WeightedIntegratedVariance as WeightedIntegratedVariance
from .errors import StudyError as StudyError
from .goals.calibrate import Calibrate as Calibrate
from .goals.emulate import Emulate as Emulate
from .goals.failure import FailureProbability as FailureProbability
from .goals.optimum import Maximize as Maximize
from .goals.optimum import Minimize as Minimize
from .goals.optimum.loop import propose_design as propose_design
from .goals.quantile import Quantile as Quantile
from .inputs.copula import GaussianCopula as GaussianCopula
from .inputs.environment import Environment as Environment
from .inputs.fidelity import Fidelity as Fidelity
from .journal.records import Failure as Failure
from .journal.records import Step as Step
from .models.adapter import UnsupportedModelError as UnsupportedModelError
from .models.fitting import KrigingFitter as KrigingFitter
from .models.kriging import Kriging as Kriging
from .models.leave_one_out import expected_squared_loo as expected_squared_loo
from .models.leave_one_out import leave_one_out as leave_one_out
from .models.limits import Limit as Limit
from .models.output import Output as Output
from .models.training_data import ConflictingRunsError as ConflictingRunsError
from .numerics.bivariate import bivariate_normal_cdf as bivariate_normal_cdf
from .numerics.multipoint import multipoint_expected_improvement as multipoint_expected_improvement
from .numerics.sweep import quantile_segments as quantile_segments
from .report.study_page import write_report as write_report
from .search.batches import constant_liar_max as constant_liar_max
from .search.batches import constant_liar_min as constant_liar_min
from .search.batches import constant_liar_mix as constant_liar_mix
from .search.batches import joint_qei as joint_qei
from .search.batches import kriging_believer as kriging_believer
from .search.batches import stepwise_qei as stepwise_qei
from .search.integrated import propose_integrated as propose_integrated
from .simulators.base import RunFailed as RunFailed
from .simulators.base import Simulator as Simulator
from .simulators.program import Program as Program
from .study.result import Result as Result
from .study.study import Study as Study

__version__: str
