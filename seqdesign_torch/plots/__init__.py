"""Pictures of results and criteria. Each function returns the matplotlib axes it drew on."""

from .calibration import plot_fit, plot_pairs, plot_residuals
from .convergence import plot_convergence
from .criterion import plot_criterion
from .design import plot_design
from .distribution import plot_distribution
from .leave_one_out import plot_leave_one_out
from .levels import plot_levels
from .replications import plot_replications
from .sensitivity import plot_main_effect, plot_sensitivity
from .sweep import plot_sweep

__all__ = [
    "plot_convergence",
    "plot_criterion",
    "plot_design",
    "plot_distribution",
    "plot_fit",
    "plot_leave_one_out",
    "plot_levels",
    "plot_main_effect",
    "plot_pairs",
    "plot_replications",
    "plot_residuals",
    "plot_sensitivity",
    "plot_sweep",
]
