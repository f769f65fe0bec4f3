"""Whole studies, and one step of each goal with limits at ten times the usual sizes."""

from collections.abc import Iterator

import torch
from constrained_problems import CASES, Case
from meters import clock, sized
from scipy import stats
from torch import Tensor

import seqdesign_torch as sd
from seqdesign_torch.problems import PROBLEMS

GOALS = ("Failure probability", "Quantile at 1e-6", "Minimum under limits", "With tolerances")
USUAL = {"runs": 40, "inputs": 3, "outputs": 2}
LARGE = {
    "400 runs": {"runs": 400},
    "30 inputs, 100 runs": {"inputs": 30, "runs": 100},
    "20 outputs": {"outputs": 20},
    "12 outputs, 7 inputs": {"outputs": 12, "inputs": 7},
}


def _speed_reducer(width, module, teeth, first, second, thin, thick) -> tuple[Tensor, ...]:
    """Golinski's gearbox: its weight, then 11 limits."""
    pitch = module * teeth
    gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    hubs = 7.4777 * (thin**3 + thick**3) - 1.508 * width * (thin**2 + thick**2)
    ratios = (
        27 / (width * module * pitch),
        397.5 / (width * pitch**2),
        1.93 * first**3 / (pitch * thin**4),
        1.93 * second**3 / (pitch * thick**4),
        ((745 * first / pitch) ** 2 + 16.9e6).sqrt() / (110 * thin**3),
        ((745 * second / pitch) ** 2 + 157.5e6).sqrt() / (85 * thick**3),
        pitch / 40,
        5 * module / width,
        width / (12 * module),
        (1.5 * thin + 1.9) / first,
        (1.1 * thick + 1.9) / second,
    )
    return gears + hubs + 0.7854 * (first * thin**2 + second * thick**2), *(x - 1 for x in ratios)


_RANGES = (2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)
REDUCER = Case(
    _speed_reducer, {f"x{i}": x for i, x in enumerate(_RANGES)}, 50, 2994.47, (None,) * 11
)


def study_seconds(device: torch.device) -> Iterator[tuple[str, float]]:
    hartman, branches = PROBLEMS["hartman4"], PROBLEMS["four_branch"]
    failure, plain, robust = (
        sd.FailureProbability(sd.Limit(low=0)),
        CASES["gramacy"],
        CASES["column"],
    )
    studies = [
        ("Hartman's 5% quantile", sd.Quantile(0.05), hartman, 90, {"n_init": sized(30, 10)}),
        ("Four branches' failure probability", failure, branches, 60, {}),
        ("Gramacy's minimum under limits", plain.goal, plain, 30, {"outputs": plain.outputs}),
        ("A column, with a probability", robust.goal, robust, 30, {"outputs": robust.outputs}),
        (
            "A speed reducer, with 11 limits",
            REDUCER.goal,
            REDUCER,
            50,
            {"outputs": REDUCER.outputs},
        ),
    ]
    for name, goal, problem, budget, options in studies[: sized(len(studies), 2)]:
        start = clock(device)
        study = sd.Study(goal, problem.inputs, seed=0, device=device, **options)
        budget = sized(budget, study.n_init)
        study.run(lambda X, f=problem: f(X.cpu()), budget, progress=False)
        yield f"{name}, {budget} runs", clock(device) - start


def _study(name: str, inputs: int, outputs: int, device: torch.device) -> sd.Study:
    names, columns = [f"y{k}" for k in range(outputs)], [f"x{i}" for i in range(inputs)]
    distributions, ranges = (
        dict.fromkeys(columns, distribution) for distribution in (stats.norm(0, 0.25), (-1, 1))
    )
    errors = sd.Environment.tolerances(dict.fromkeys(columns, stats.norm(0, 0.03)))
    limits, likely = (
        [sd.Limit(y, high=0.3, probability=p) for y in names[1:]] for p in (None, 0.99)
    )
    goal, given = {
        GOALS[0]: (sd.FailureProbability(*(sd.Limit(y, high=1.2) for y in names)), distributions),
        GOALS[1]: (sd.Quantile(1e-6, output="y0"), distributions),
        GOALS[2]: (sd.Minimize(output="y0", subject_to=limits), ranges),
        GOALS[3]: (sd.Minimize(errors, output="y0", subject_to=likely), ranges),
    }[name]
    return sd.Study(goal, given, outputs=names, n_init=8, seed=0, device=device)


def _step_seconds(name: str, device: torch.device, runs: int, inputs: int, outputs: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    axes = torch.randn(inputs, outputs, generator=generator, dtype=torch.float64)
    axes /= axes.norm(dim=0)

    def f(X: Tensor) -> Tensor:
        return X.cpu() @ axes + 0.1 * (3 * X.cpu() @ axes.flip(0)).sin()

    X = 2 * torch.rand(sized(runs, 10), inputs, generator=generator, dtype=torch.float64) - 1
    study, times = _study(name, inputs, outputs, device), []
    for _ in range(sized(4, 1)):
        study.tell(X, f(X))
        start = clock(device)
        X = study.ask()
        times.append(clock(device) - start)
    return torch.tensor(times)


def step_rows(device: torch.device) -> Iterator[list[str]]:
    """Seconds of the step that chooses the models, and the mean of the three after it."""
    sizes = [("Usual", {}), *LARGE.items()][: sized(5, 1)]
    yield ["Goal", *(label for label, _ in sizes)]
    for name in GOALS:
        times = (_step_seconds(name, device, **USUAL | change) for _, change in sizes)
        yield [name, *(f"{each[0]:.1f}, {each[-3:].mean():.1f}" for each in times)]
