"""Sequential design of expensive computer experiments, as BoTorch acquisition functions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load at first use, so that the command line answers without importing torch.
_NAMES_BY_MODULE = {
    "numerics.bivariate": ["bivariate_normal_cdf"],
    "numerics.multipoint": ["multipoint_expected_improvement"],
    "numerics.sweep": ["quantile_segments"],
    "inputs.environment": ["Environment"],
    "models.fitting": ["KrigingFitter"],
    "models.kriging": ["Kriging"],
    "models.leave_one_out": ["expected_squared_loo", "leave_one_out"],
    "acquisition.batches": [
        "constant_liar_max",
        "constant_liar_min",
        "constant_liar_mix",
        "joint_qei",
        "kriging_believer",
        "stepwise_qei",
    ],
    "acquisition.emulation": [
        "LogExpectedImprovementForGlobalFit",
        "LogMutualInformation",
        "LogPosteriorVariance",
    ],
    "acquisition.weighted_variance": [
        "LogWeightedIntegratedVariance",
        "WeightedIntegratedVariance",
    ],
    "acquisition.integrated": [
        "IntegratedExpectedImprovement",
        "IntegratedPredictionError",
        "LogIntegratedExpectedImprovement",
        "LogIntegratedPredictionError",
    ],
    "acquisition.integrated_search": ["propose_integrated"],
    "acquisition.multipoint": ["qAnalyticExpectedImprovement", "qLogAnalyticExpectedImprovement"],
    "acquisition.pseudo_improvement": ["LogPseudoExpectedImprovement", "PseudoExpectedImprovement"],
    "acquisition.quantile": ["LogQuantileVariance", "QuantileProbability", "QuantileVariance"],
    "goals.emulate": ["Emulate"],
    "goals.optimum": ["Maximize", "Minimize"],
    "goals.quantile": ["Quantile"],
    "study.result": ["Result"],
    "study.simulator": ["RunFailed", "Simulator", "StudyError"],
    "study.study": ["Study"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)
