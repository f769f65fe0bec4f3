"""Test functions, each from `n x d` inputs to `n` outputs."""

import math

import torch
from torch import Tensor

_HARTMAN_HEIGHTS = [1.0, 1.2, 3.0, 3.2]
_HARTMAN3 = (
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
_HARTMAN6 = (
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)
RASTRIGIN_OPTIMUM = (0.9, 1.4)


def _bumps(X: Tensor, table: tuple[list, list]) -> Tensor:
    rates, centres = (X.new_tensor(part)[:, : X.shape[-1]] for part in table)
    exponent = (rates * (X[..., None, :] - centres / 1e4).square()).sum(-1)
    return (-exponent).exp() @ X.new_tensor(_HARTMAN_HEIGHTS)


def hartman3(X: Tensor) -> Tensor:
    return -_bumps(X, _HARTMAN3)


def hartman4(X: Tensor) -> Tensor:
    return -(2.58 + _bumps(X, _HARTMAN6)) / 1.94


def log_hartman6(X: Tensor) -> Tensor:
    """-log(-Hartman 6)."""
    return -_bumps(X, _HARTMAN6).log()


def branin(X: Tensor) -> Tensor:
    """On the unit square."""
    u, v = 15 * X[..., 0] - 5, 15 * X[..., 1]
    valley = v - 5.1 * u**2 / (4 * math.pi**2) + 5 * u / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * u.cos() + 10


def branin_product(X: Tensor) -> Tensor:
    return branin(X[..., :2]) * branin(X[..., 2:])


def ackley(X: Tensor) -> Tensor:
    """Centred at 0.5."""
    x = X - 0.5
    bowl = (-0.2 * x.square().mean(-1).sqrt()).exp()
    return 20 + math.e - 20 * bowl - (2 * math.pi * x).cos().mean(-1).exp()


def rastrigin(X: Tensor) -> Tensor:
    x = X - X.new_tensor(RASTRIGIN_OPTIMUM)
    return (10 + x.square() - 10 * (2 * math.pi * x).cos()).sum(-1)


def franke(X: Tensor) -> Tensor:
    u, v = (9 * X).unbind(-1)
    return (
        0.75 * (-((u - 2) ** 2 + (v - 2) ** 2) / 4).exp()
        + 0.75 * (-((u + 1) ** 2) / 49 - (v + 1) / 10).exp()
        + 0.5 * (-((u - 7) ** 2 + (v - 3) ** 2) / 4).exp()
        - 0.2 * (-((u - 4) ** 2) - (v - 7) ** 2).exp()
    )


def friedman(X: Tensor) -> Tensor:
    a, b, c, d, e = X.unbind(-1)
    return 10 * (math.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def gramacy_lee(X: Tensor) -> Tensor:
    """The last two of its six inputs do nothing."""
    return ((0.9 * (X[..., 0] + 0.48)) ** 10).sin().exp() + X[..., 1] * X[..., 2] + X[..., 3]


def two_spikes(X: Tensor) -> Tensor:
    """Two Gaussian spikes on the diagonal. The paper gives no width; this one is 0.07."""
    first, second = ((-(X - c).square().sum(-1) / (2 * 0.07**2)).exp() for c in (1 / 3, 2 / 3))
    return first + second


def otl_circuit(X: Tensor) -> Tensor:
    """The midpoint voltage of an output-transformerless push-pull circuit."""
    rb1, rb2, rf, rc1, rc2, gain = X.unbind(-1)
    load, base = gain * (rc2 + 9), 12 * rb2 / (rb1 + rb2)
    return ((base + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def piston(X: Tensor) -> Tensor:
    """The time of one cycle, in seconds."""
    mass, area, volume, spring, pressure, ambient, filling = X.unbind(-1)
    force = pressure * area + 19.62 * mass - spring * volume / area
    gas = pressure * volume * ambient / filling
    reached = area / (2 * spring) * ((force**2 + 4 * spring * gas).sqrt() - force)
    return 2 * math.pi * (mass / (spring + area**2 * gas / reached**2)).sqrt()


def flood(X: Tensor) -> Tensor:
    """A river's height over its dyke, in metres, after Iooss and Lemaître."""
    flow, strickler, downstream, upstream, dyke, bank, length, width = X.unbind(-1)
    slope = (upstream - downstream) / length
    return downstream + (flow / (width * strickler * slope.sqrt())) ** 0.6 - dyke - bank


def borehole(X: Tensor) -> Tensor:
    """The flow of water between two aquifers, in m³ a year."""
    rw, r, tu, hu, tl, hl, length, kw = X.unbind(-1)
    spread = (r / rw).log()
    return 2 * math.pi * tu * (hu - hl) / (spread * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def oscillator(X: Tensor) -> Tensor:
    """The margin of an undamped oscillator under a rectangular pulse."""
    mass, c1, c2, reach, force, duration = X.unbind(-1)
    swing = 2 * force / (c1 + c2) * (((c1 + c2) / mass).sqrt() * duration / 2).sin()
    return 3 * reach - swing.abs()


def steel_column(X: Tensor) -> Tensor:
    """The margin of a 7.5 m column's stress to yield, in MPa."""
    strength, dead, live1, live2, breadth, thickness, height, bow, modulus = X.unbind(-1)
    load, flange = dead + live1 + live2, breadth * thickness
    buckling = math.pi**2 * modulus * flange * height**2 / (2 * 7500**2)
    return strength - load / flange * (0.5 + bow * buckling / (height * (buckling - load)))


def truss(X: Tensor) -> Tensor:
    """The midspan deflection in metres of a 24 m by 2 m Warren truss, loaded at its top nodes."""
    chords, diagonals, loads = X[..., 0] * X[..., 2], X[..., 1] * X[..., 3], X[..., 4:]
    x = torch.arange(0, 25, 2, dtype=X.dtype, device=X.device)
    # Virtual work. A chord carries the moment at the opposite node, and a diagonal the shear.
    influence = torch.minimum(x[:, None], x) * (24 - torch.maximum(x[:, None], x)) / 24
    moment, unit = loads @ influence[1::2], influence[6]
    return moment @ unit / chords + math.sqrt(2) * (moment.diff() @ unit.diff()) / diagonals
