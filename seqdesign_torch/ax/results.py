"""What the trials have reported, and whether a model and a criterion's levels can go with it."""

import numpy as np
import pandas as pd
from ax.core.experiment import Experiment

from ..acquisition.ax_checks import FURTHEST_LEVEL
from ..errors import warn
from ..inputs.naming import listed
from .options import Options


def results_of(experiment: Experiment) -> pd.DataFrame:
    """The last report of each metric of each completed trial, if that is a number."""
    df = experiment.lookup_data().df
    completed = [i for i, trial in experiment.trials.items() if trial.status.is_completed]
    kept = df["trial_index"].isin(completed) & df["mean"].notna()
    return df.loc[kept, ["trial_index", "metric_name", "mean", "sem"]].reset_index(drop=True)


def check_results(results: pd.DataFrame) -> None:
    """Refuse what BoTorch would report only as a NaN in its data."""
    for metric, rows in results.groupby("metric_name"):
        faults = {
            "is infinite": (np.isinf(rows["mean"]), "a finite value, or float('nan') for none"),
            "has no standard error, as others have,": (
                rows["sem"].isna() & rows["sem"].notna().any(),
                "(value, error), with an error of 0 for an exact value",
            ),
        }
        for fault, (flags, cure) in faults.items():
            if flags.any():
                trials = listed([str(i) for i in rows["trial_index"][flags]])
                raise ValueError(f"{metric} {fault} in trial {trials}. Give attach_data {cure}.")


def check_levels(options: Options, results: pd.DataFrame, metrics: list[str]) -> None:
    """A level far from every result is more often in the wrong units than a rare event."""
    if len(metrics) != 1:
        return
    y = results["mean"][results["metric_name"] == metrics[0]]
    for name in options.keys() & {"threshold", "best_f"}:
        if abs(options[name] - y.mean()) > FURTHEST_LEVEL * y.std() > 0:
            warn(
                f"{name} is {options[name]:g}, but {metrics[0]} has run from {y.min():g} to "
                f"{y.max():g}. Give it in that metric's own units and sign."
            )
