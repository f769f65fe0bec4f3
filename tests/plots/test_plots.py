"""What the pictures draw."""

import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.fixed_feature import FixedFeatureAcquisitionFunction
from botorch.models import SingleTaskGP
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

from seqdesign_torch import (
    Emulate,
    Kriging,
    Limit,
    LogQuantileVariance,
    Quantile,
    Result,
    Study,
    leave_one_out,
)
from seqdesign_torch.journal.records import Failure, Step
from seqdesign_torch.plots import (
    plot_convergence,
    plot_criterion,
    plot_design,
    plot_distribution,
    plot_leave_one_out,
    plot_main_effect,
    plot_replications,
    plot_sensitivity,
    plot_sweep,
)

CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="CUDA"))
# As a formula this would not parse.
DOLLARS = r"cost $\nonsense_$"


@pytest.fixture
def ax():
    return Figure().add_subplot()


def sobol(n, dim, seed=0):
    return torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(n).double()


def plane(X):
    """Each input has its own slope, so that swapped axes show."""
    return X @ torch.arange(1, X.shape[1] + 1).to(X)


def make_result(dim, device="cpu", **changes):
    """Ten runs, the last four chosen, under a model that is exact."""
    X = sobol(10, dim).to(device)
    Y = plane(X)[:, None]
    result = Result(
        estimate=0.8,
        interval=(0.7, 0.9),
        best_x=None,
        X=X,
        Y=Y,
        model=Kriging(X, Y, trend="linear", lengthscale=0.3, variance=1.0),
        history=[Step(6, 1.0, (0.5, 1.5)), Step(10, 0.8, (0.7, 0.9))],
        label="Answer",
        names=list("abcd"[:dim]),
        bounds=X.new_tensor([[0] * dim, [1] * dim]),
    )
    return replace(result, **changes)


def quantile_criterion(dim, device="cpu"):
    return LogQuantileVariance(make_result(dim, device).model, sobol(64, dim, 1).to(device), 0.8)


def drawn(ax, label):
    (artist,) = (child for child in ax.get_children() if child.get_label() == label)
    return artist


def points(ax, label):
    return drawn(ax, label).get_xydata()


def contours(ax, filled):
    return [c for c in ax.collections if isinstance(c, ContourSet) and c.filled == filled]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_convergence_draws_the_history_and_the_truth(ax):
    assert plot_convergence(make_result(1), truth=3.0, ax=ax) is ax
    assert points(ax, "Estimate").tolist() == [[6, 1.0], [10, 0.8]]
    corners = {tuple(xy) for xy in drawn(ax, "95% interval").get_paths()[0].vertices}
    assert corners == {(6, 0.5), (6, 1.5), (10, 0.7), (10, 0.9)}
    assert points(ax, "Truth")[0, 1] == 3.0 < ax.get_ylim()[1]


def test_convergence_is_not_flattened_by_a_wild_start(ax):
    late = [Step(n, 1.0, (0.9, 1.1)) for n in range(6, 11)]
    plot_convergence(make_result(1, history=[Step(5, 500.0, (-1e6, 1e6)), *late]), ax=ax)
    low, high = ax.get_ylim()
    assert 0 < low < 0.9 < 1.1 < high < 3
    (arrow,) = (line for line in ax.lines if line.get_marker() == "^")
    assert arrow.get_xydata().tolist() == [[5, high]]


@pytest.mark.parametrize("interval", [(0.0, 0.0), (-1.0, 2.0)])
def test_convergence_of_one_step(ax, interval):
    plot_convergence(make_result(1, history=[Step(10, 0.0, interval)], rmse=0.0), ax=ax)
    assert tuple(drawn(ax, "95% interval").get_segments()[0][:, 1]) == interval
    assert ax.get_yscale() == "linear"


def test_an_emulators_error_has_a_log_scale(ax):
    assert plot_convergence(make_result(1, rmse=0.8), ax=ax).get_yscale() == "log"


def test_the_spread_the_ranking_and_a_main_effect_of_a_plane():
    study = Study(Quantile(0.5), {"a": (0, 1), DOLLARS: (0, 1)}, n_init=12, seed=0)
    result = study.run(plane, 12, progress=False)
    spread, ranking, effect = Figure().subplots(1, 3)
    shares, edges, _ = drawn(plot_distribution(result, ax=spread), "Cases").get_data()
    # The density of a + 2b is a trapezium, with a top at 0.5.
    np.testing.assert_allclose((shares / np.diff(edges))[20:30], 50, rtol=0.05)
    assert points(spread, "50% quantile")[0, 0] == pytest.approx(1.5, abs=0.01)
    plot_sensitivity(result.sensitivity(), ax=ranking)
    assert [label.get_text() for label in ranking.get_yticklabels()] == [DOLLARS, "a"]
    assert [bar.get_width() for bar in ranking.containers[0]] == pytest.approx([80, 20], abs=1)
    x, y = points(plot_main_effect(result, DOLLARS, ax=effect), "Main effect").T
    np.testing.assert_allclose(y, 0.5 + 2 * x, atol=0.01)
    render(effect)


def test_a_probability_has_a_log_scale_and_no_unit(ax):
    result = make_result(1, details={"reliability_index": 2.0}, output="y", units={"y": "dB"})
    assert plot_convergence(result, ax=ax).get_yscale() == "log"
    assert ax.get_ylabel() == "Answer"


def test_design_draws_each_limits_boundary_and_the_runs_on_either_side(ax):
    plain = make_result(2)
    Y = torch.stack([plane(plain.X), plain.X[:, 0]], 1)
    other = Kriging(plain.X, Y[:, 1], trend="linear", lengthscale=0.3, variance=1.0)
    limits = [Limit("f", high=2), Limit(DOLLARS, low=0.3)]
    named = {"outputs": ["f", DOLLARS], "output": "f", "models": {"f": plain.model, DOLLARS: other}}
    plot_design(replace(plain, Y=Y, details={"limits": limits}, **named), ax=ax)
    met = (Y[:, 0] <= 2) & (Y[:, 1] >= 0.3)
    assert 0 < met.sum() < 10
    np.testing.assert_array_equal(points(ax, "Within limits"), plain.X[met])
    np.testing.assert_array_equal(points(ax, "Beyond a limit"), plain.X[~met])
    first, second = (lines.get_paths()[0].vertices for lines in contours(ax, filled=False))
    np.testing.assert_allclose(first @ [1, 2], 2, atol=1e-6)
    np.testing.assert_allclose(second[:, 0], 0.3, atol=1e-6)
    render(ax)


@pytest.mark.parametrize("device", ["cpu", CUDA])
def test_design_draws_runs_failures_and_the_quantile_contour(ax, device):
    result = make_result(2, device, alpha=0.2, failures=[Failure((1.5, 0.25), "crash")])
    plot_design(result, ax=ax)
    np.testing.assert_array_equal(points(ax, "Starting design"), result.X[:6].cpu())
    np.testing.assert_array_equal(points(ax, "Chosen runs"), result.X[6:].cpu())
    assert points(ax, "Failed").tolist() == [[1.5, 0.25]]
    assert ax.get_xlim() == (0, 1.5)
    (contour,) = contours(ax, filled=False)
    np.testing.assert_allclose(contour.get_paths()[0].vertices @ [1, 2], 0.8, atol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


@pytest.mark.parametrize("device", ["cpu", CUDA])
def test_design_in_one_input(ax, device):
    best = {"best_x": torch.tensor([0.5], device=device), "best_names": ["a"]}
    result = make_result(1, device, failures=[Failure((0.25,), "crash")], **best)
    plot_design(result, ax=ax)
    np.testing.assert_allclose(*points(ax, "Model mean").T, atol=1e-6)
    np.testing.assert_array_equal(points(ax, "Chosen runs")[:, 1:], result.Y[6:].cpu())
    assert points(ax, "Optimum").tolist() == [[0.5, 0.8]]
    assert points(ax, "Failed")[0, 0] == 0.25


def test_a_slice_passes_through_the_optimum(ax):
    best = {"best_x": torch.tensor([0.25, 0.5, 0.75]), "best_names": ["a", "b", "c"]}
    plot_design(make_result(3, **best), columns=["b"], ax=ax)
    x, mean = points(ax, "Model mean").T
    np.testing.assert_allclose(mean, 0.25 + 2 * x + 3 * 0.75, atol=1e-6)
    assert "a=0.25, c=0.75" in ax.get_legend().get_title().get_text()


def test_the_optimum_is_a_line_along_an_environmental_input(ax):
    result = make_result(3, best_x=torch.tensor([0.25]), best_names=["a"])
    plot_design(result, columns=[-1, "a"], ax=ax)
    assert points(ax, "Optimum").tolist() == [[0, 0.25], [1, 0.25]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    assert not contours(ax, filled=False)


@pytest.mark.filterwarnings("ignore:All 5 runs so far")
def test_a_study_with_a_constant_output_can_be_drawn():
    study = Study(Quantile(0.5), {"a": (0, 1), "b": (2, 3)}, n_init=6, seed=0)
    result = study.run(lambda X: X[:, 0] * 0 + 7, 6, progress=False)
    left, middle, right = Figure().subplots(1, 3)
    plot_convergence(result, ax=left)
    plot_leave_one_out(result.model, ax=middle)
    assert len(points(plot_design(result, ax=right), "Runs")) == 6
    render(right)


@pytest.mark.parametrize("device", ["cpu", CUDA])
def test_criterion_in_one_input(ax, device):
    criterion = quantile_criterion(1, device)
    plot_criterion(criterion, [[0], [1]], resolution=21, ax=ax)
    x, value = ax.lines[0].get_xydata().T
    expected = criterion(torch.tensor(x, device=device)[:, None, None]).detach().cpu()
    np.testing.assert_allclose(value, expected)
    assert points(ax, "Best on the grid").tolist() == [[x[value.argmax()], value.max()]]
    assert len(points(ax, "Runs")) == 10


def test_the_wells_of_a_log_criterion_are_clipped(ax):
    X = sobol(10, 2)
    criterion = LogExpectedImprovement(SingleTaskGP(X, (X[:, :1] - X[:, 1:])).eval(), best_f=3.0)
    plot_criterion(criterion, [[0, 0], [1, 1]], resolution=11, ax=ax)
    (bands,) = contours(ax, filled=True)
    assert criterion(X[:, None]).min() < bands.levels[0] - 100
    assert bands.extend == "min"
    assert np.ptp(bands.levels) <= 12
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 11).double()] * 2)
    best = grid[criterion(grid[:, None]).argmax()]
    np.testing.assert_allclose(points(ax, "Best on the grid")[0], best, atol=1e-6)


def test_a_criterion_with_held_inputs_can_be_drawn(ax):
    held = FixedFeatureAcquisitionFunction(quantile_criterion(3), 3, [2], [0.5])
    plot_criterion(held, [[0, 0], [1, 1]], resolution=5, ax=ax)
    assert legend(ax) == ["Best on the grid"]


@pytest.mark.parametrize("device", ["cpu", CUDA])
def test_the_sweeps_level_is_the_quantile_of_its_lines(ax, device):
    criterion = quantile_criterion(2, device)
    plot_sweep(criterion, [0.9, 0.8], ax=ax)
    corners, level = points(ax, "Next estimate").T
    assert len(corners) > 4
    intercepts, slopes = (part.cpu().numpy() for part in criterion.lines([[0.9, 0.8]]))
    z = np.linspace(-3, 3, 301)
    expected = np.sort(intercepts + slopes * z[:, None])[:, criterion.rank]
    np.testing.assert_allclose(np.interp(z, corners, level), expected, atol=1e-9)
    assert len(drawn(ax, "Sample points").get_segments()) > 8


def test_the_sweep_at_a_run_is_flat(ax):
    criterion = quantile_criterion(2)
    plot_sweep(criterion, criterion.model.train_X[0], ax=ax)
    np.testing.assert_allclose(points(ax, "Next estimate")[:, 1], float(criterion.estimate))


@pytest.mark.parametrize("device", ["cpu", CUDA])
def test_leave_one_out_singles_out_a_miss(ax, device):
    X = torch.linspace(0, 1, 9, dtype=torch.float64, device=device)[:, None]
    Y = torch.where(X == 0.5, 5, X / 10)
    model = Kriging(X, Y, lengthscale=0.03, variance=1.0)
    held, missed = plot_leave_one_out(model, ax=ax).containers
    assert legend(ax) == ["95% interval holds 8 of 9", "95% interval misses 1 of 9"]
    mean, variance = (float(part[4]) for part in leave_one_out(model))
    assert missed[0].get_xydata().tolist() == [[5, mean]]
    bar = missed[2][0].get_segments()[0][:, 1]
    np.testing.assert_allclose(bar - mean, np.array([-1.96, 1.96]) * variance**0.5, rtol=1e-4)
    assert len(held[0].get_xydata()) == 8


@pytest.mark.parametrize(("least", "scale"), [(0.01, "log"), (0.0, "linear"), (1.0, "linear")])
def test_replications_draw_every_value_and_the_medians(ax, least, scale):
    plot_replications({"one": [least, 2.0, 9.0], "two": [4.0]}, "Error", ax=ax)
    x, y = points(ax, "One study").T
    assert (x.tolist(), y.round().tolist()) == ([least, 2, 9, 4], [0, 0, 0, 1])
    assert [line[0, 0] for line in drawn(ax, "Median").get_segments()] == [2, 4]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["one", "two"]
    assert ax.get_xscale() == scale


def test_names_stay_text():
    result = make_result(3, names=[DOLLARS, "b", DOLLARS * 2], label=DOLLARS, alpha=0.5)
    axes = Figure().subplots(2, 2).ravel()
    plot_convergence(result, ax=axes[0])
    plot_design(result, columns=[0], ax=axes[1])
    plot_criterion(quantile_criterion(1), [[0], [1]], names=[DOLLARS], resolution=5, ax=axes[2])
    plot_replications({DOLLARS: [1.0], DOLLARS * 2: [2.0]}, DOLLARS, ax=axes[3])
    render(axes[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_design(make_result(3)), r"3 inputs.*columns=\['a', 'b'\]"),
        (lambda: plot_design(make_result(3), columns=["z"]), "columns has 'z'"),
        (lambda: plot_design(make_result(3), columns=[3]), "columns has 3"),
        (lambda: plot_design(make_result(3), columns=[0, "a"]), "two different"),
        (lambda: plot_convergence(make_result(1), truth=np.nan), "truth must"),
        (lambda: plot_convergence(make_result(1), ax=Figure()), "ax must"),
        (lambda: plot_criterion(quantile_criterion(3), [[0] * 3, [1] * 3]), "bounds has 3"),
        (lambda: plot_criterion(quantile_criterion(2), [[0], [1]]), "bounds has 1"),
        (lambda: plot_criterion(quantile_criterion(1), [[0], [1]], names=[]), "names must"),
        (lambda: plot_criterion(Quantile(0.5), [[0], [1]]), "criterion must"),
        (lambda: plot_sweep(quantile_criterion(2), [0.5]), "x must be one point of 2"),
        (lambda: plot_sweep(Quantile(0.5), [0.5]), "criterion must"),
        (lambda: plot_replications({}, "Error"), "values must"),
        (lambda: plot_replications({"a": [np.nan]}, "Error"), r"values\['a'\]"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_pyplot_is_imported_only_for_a_new_figure():
    script = """
import sys
import matplotlib
from matplotlib.figure import Figure
from seqdesign_torch.plots import plot_replications

plot_replications({"a": [1.0]}, "Error", ax=Figure().add_subplot())
assert "matplotlib.pyplot" not in sys.modules
matplotlib.use("agg")
ax = plot_replications({"a": [1.0]}, "Error")
assert sys.modules["matplotlib.pyplot"].gca() is ax
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def told(goal, f):
    X = sobol(20, 2)
    study = Study(goal, {"a": (0, 1), "b": (0, 1)}, seed=0)
    study.tell(X, f(*X.T))
    return study.result()


def test_an_output_over_decades_has_logarithmic_axes():
    result = told(Emulate(), lambda a, b: (12 * a + b).exp())
    ax = plot_leave_one_out(result.model)
    assert ax.get_xscale() == ax.get_yscale() == "log"
    assert plot_main_effect(result, "a").get_yscale() == "log"
    assert "log₁₀" in plot_design(result).figure.axes[-1].get_ylabel()


def test_a_rounded_run_is_drawn_with_the_uncertainty_of_its_prediction_alone():
    result = told(Emulate(), lambda a, b: (6 * (a + b)).round())
    bars = plot_leave_one_out(result.model).containers[0].lines[2][0].get_segments()
    assert max(np.ptp(bar[:, 1]) for bar in bars) < 4
