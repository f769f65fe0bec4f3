"""A quantile of a stochastic output: the level that runs pass as often as was asked."""

import torch
from torch import Tensor

from ...analysis.chances import Chances
from ...analysis.interval import interval
from ...analysis.rare import Sampler
from ...inputs.sample import Sample, level_leaving
from ...inputs.space import Space
from ...models.limits import LimitState
from ...models.surrogate import Surrogate
from ..base import Answer
from .level import tail_of

# Below this, the inputs are sampled where they reach the tail.
_RARE = 0.02
_HALVINGS = 20


def _level(own: Surrogate, sample: Sample, sign: float, mass: float) -> tuple[float, float]:
    """On the model's scale; and how far it moves for a unit of probability."""
    assert own.scatter is not None
    count = min(max(2**18 // len(sample.X), 9), 512)
    z, weights = own.scatter.runs(sample.X, own.moments.mean(sample.X), count)
    weights = (sample.weights[:, None] * weights).flatten()
    masses = z.new_tensor([mass, 0.8 * mass, 1.2 * mass])[:, None]
    level, far, near = level_leaving(sign * z.flatten().expand(3, -1), weights, masses).tolist()
    return sign * level, (far - near) / (0.4 * mass)


def _shifts(chances: Chances, sign: float, count: int) -> Tensor:
    """How far each path's level lies from the mean's, by bisection."""
    (rows, weights), own = chances.deciding(2 * count), chances.limits[0].surrogate
    paths, mass = chances.paths(rows, count), chances.failing[rows] @ weights
    step = (4 * chances.sds[0, rows] + chances.margins[0, rows].abs()).max()
    shifts = torch.zeros_like(paths[own][:, :1])
    for _ in range(_HALVINGS):
        beyond = chances.breaking({**paths, own: paths[own] - shifts}, rows) @ weights
        step = step / 2
        shifts += sign * step * (beyond - mass).sign()[:, None]
    return shifts[:, 0]


def scattered_quantile(own: Surrogate, space: Space, alpha: float, thorough: bool) -> Answer:
    (sign, mass), size = tail_of(alpha), 2**15 if thorough else 2**12
    sample = Sample.of(space.inputs, size, space.rng).to(space.device)
    value, slope = _level(own, sample, sign, mass)
    # Each sample reaches further than the one that gave its level.
    rounds = 0 if mass >= _RARE or space.inputs.normal_space is None else 1 + 2 * (mass < 1e-4)
    for _ in range(rounds):
        sample = Sampler([LimitState(own, [(sign, value)])], space).draw(size, uncertain=True)
        value, slope = _level(own, sample, sign, mass)
    chances = Chances([LimitState(own, [(sign, value)])], sample, space.rng)
    shifts = _shifts(chances, sign, 512 if thorough else 64)
    value, shifts = value + float(shifts.mean()), shifts - shifts.mean()
    error = sample.student * sample.mass(chances.failing)[1] * slope
    low, high = map(own.in_units, interval(value, shifts, error).tolist())
    return Answer(
        own.in_units(value),
        (low, high),
        chances.likely(256),
        details={"alpha": alpha, "posterior_mean": float(own.outputs(value + shifts).mean())},
        precision=(high - low) / 2,
        warnings=chances.warnings() if thorough else (),
        workings=chances,
    )
