"""Multipoint expected improvement by Tallis' formula.

With Y_0 the threshold and everything measured from it,

    p_k    P(Y_k is the largest of Y_0 … Y_q)
    v_ik   Var(Y_i - Y_k)
    w_ik   the density of Y_i - Y_k at 0, times P(that pair is the largest | they tie)

    q-EI = Σ_k μ_k p_k + Σ_(i<k) v_ik w_ik

The gradient is made of the same terms: p_k for μ_k, -w_ik/2 for Σ_ik, and Σ_i w_ik/2 for Σ_kk.

Below the threshold the two sums have opposite signs, and magnify the lattice's error by the square
of the standard score. There the value is taken as Σ_k EI_k × (the share of it on which Y_k is the
largest), which has the integrands of the p_k and no cancellation.
"""

from functools import lru_cache, partial
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from .checks import as_count, as_double, require_finite
from .chunks import by_rows, needs_gradient, with_gradient
from .first_order import first_order
from .modes import outside_inference, unrecorded
from .normal import log_expected_improvement, log_pdf
from .orthant import log_orthant, log_others, ordered_factor

MAX_POINTS = 20
_MAX_LATTICE = 2**20
# Two outputs whose difference has this fraction of their variance are one output.
_SAME = 1e-12
# This fraction of each variance is made independent, so that no three outputs tie exactly.
_JITTER = 1e-12
# This many standard deviations below the threshold, the gradient's terms lose their digits.
_HOPELESS = -1000.0


def default_num_points(q: int) -> int:
    """The lattice size that gives the documented accuracy."""
    return 256 if q <= 3 else 1024 if q <= 10 else 4096


def _unpromising_score(q: int) -> float:
    """The standard score below which the sum of shares is more accurate than Tallis' formula."""
    return -4.0 if q <= 4 else -1.0


def check_batch_size(q: int) -> None:
    if q > MAX_POINTS:
        raise ValueError(
            f"q is {q}, pending points included, and the closed form takes at most {MAX_POINTS}. "
            "Use BoTorch's qLogExpectedImprovement, or a Constant Liar strategy."
        )


def check_num_points(num_points: int | None) -> int | None:
    return None if num_points is None else as_count(num_points, "num_points", 16, _MAX_LATTICE)


def multipoint_expected_improvement(
    mean: Tensor, covariance: Tensor, best_f: float | Tensor, *, num_points: int | None = None
) -> Tensor:
    """E[(max Y - best_f)+] for a normal vector Y, with a closed-form gradient.

    Args:
        mean: `batch x q`, with q at most 20.
        covariance: `batch x q x q`; it may be singular.
        best_f: the threshold, one number or `batch`. The three batch shapes broadcast.
        num_points: the size of the lattice, which trades time for accuracy. By default the
            relative error is about 1e-6 up to q = 4, 1e-4 up to 6 and 3e-4 up to 10.

    Returns:
        `batch` values, computed in float64; returned in float32 if `mean` is.
    """
    num_points = check_num_points(num_points)
    single = isinstance(mean, Tensor) and mean.dtype == torch.float32
    mean = _checked(mean, "mean", None)
    covariance = _checked(covariance, "covariance", mean.device)
    best_f = _checked(best_f, "best_f", mean.device)
    q = mean.shape[-1] if mean.ndim else 0
    if not q or covariance.shape[-2:] != (q, q):
        raise ValueError(
            "mean must have shape batch x q and covariance batch x q x q, with q at least 1; got "
            f"{tuple(mean.shape)} and {tuple(covariance.shape)}."
        )
    check_batch_size(q)
    shapes = mean.shape[:-1], covariance.shape[:-2], best_f.shape
    try:
        batch = torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(
            "The batch shapes of mean, covariance and best_f must broadcast; got "
            f"{', '.join(str(tuple(shape)) for shape in shapes)}."
        ) from None
    _check_covariance(covariance.detach())
    excess = (mean - best_f[..., None]).expand(*batch, q)
    value = log_multipoint(excess, covariance.expand(*batch, q, q), num_points).exp()
    return value.float() if single else value


def _checked(value: Any, name: str, device: torch.device | None) -> Tensor:
    numbers = as_double(value, name, device)
    require_finite(numbers, name)
    return first_order(value.to(numbers)) if isinstance(value, Tensor) else numbers


def _check_covariance(covariance: Tensor) -> None:
    # Generous, since a posterior covariance near the runs is mostly rounding error.
    slack = 0.01 * covariance.abs().amax((-2, -1))
    lopsided = (covariance - covariance.mT).abs().amax((-2, -1)) > slack
    if (lopsided | (torch.linalg.eigvalsh(covariance)[..., 0] < -slack)).any():
        raise ValueError(
            "covariance must be symmetric and positive semi-definite; if rounding has spoilt it, "
            "add a little to its diagonal."
        )


def log_multipoint(excess: Tensor, covariance: Tensor, num_points: int | None = None) -> Tensor:
    """log E[(max Y)+], `batch`, for float64 means `batch x q` and covariances `batch x q x q`."""
    batch, q = excess.shape[:-1], excess.shape[-1]
    excess, covariance = excess.reshape(-1, q), covariance.reshape(-1, q, q)
    if q == 1 or not len(excess):
        return _log_singles(excess, covariance)[0][:, 0].reshape(batch)
    num_points = num_points or default_num_points(q)
    differentiate = needs_gradient(excess, covariance)
    with torch.no_grad():
        singles, standard = _log_singles(excess, covariance)
        best = standard.amax(1)
        unpromising, hopeless = best < _unpromising_score(q), best < _HOPELESS
        value, *gradients = by_rows(
            partial(_tallis, num_points=num_points, differentiate=differentiate),
            q**3 * (q + 3) / 8,
            *(excess, covariance, singles, unpromising),
        )
    for gradient in gradients if (any_hopeless := hopeless.any().item()) else ():
        gradient[hopeless] = 0
    if differentiate:
        value = with_gradient(value, [excess, covariance], gradients)
    if any_hopeless:
        # The upper bound is off by log q at most, in a value below -500,000.
        value = torch.where(hopeless, _log_singles(excess, covariance)[0].logsumexp(1), value)
    return value.reshape(batch)


def _least_variance(excess: Tensor) -> Tensor:
    """Gives a constant output a finite standard score, and changes no value."""
    return (1e-12 * excess.detach()).square_().add_(1e-200)


def _log_singles(excess: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's own log EI, and its standard score."""
    sd = covariance.diagonal(dim1=1, dim2=2).clamp_min(_least_variance(excess)).sqrt()
    return log_expected_improvement(excess, sd), excess / sd


@lru_cache(maxsize=64)
@outside_inference
def _terms(q: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The formula's t terms, the p_k and then the w_ik.

    Returns the output that leads in each, `t`; its rivals, `q x t`, of which the first ties with
    it in a w_ik; and flags of those terms, `t`.
    """
    heads = [(k, 0) for k in range(1, q + 1)] + list(combinations(range(q + 1), 2))
    rows = [[*head, *(j for j in range(q + 1) if j not in head)] for head in heads]
    table = torch.tensor(rows, device=device).T.contiguous()
    return table[0], table[1:], torch.arange(len(heads), device=device) >= q


def _regular(excess: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Flags of the outputs that a twin makes needless, and a positive definite covariance.

    The outputs come in a fixed order, and those flagged are made independent of the rest.
    """
    variance = covariance.diagonal(dim1=1, dim2=2)
    both = variance[:, :, None] + variance[:, None]
    twins = (1 - _SAME) * both <= 2 * covariance
    rank = excess.argsort(dim=1, descending=True, stable=True).argsort(1)
    needless = (twins & (rank[:, None] < rank[:, :, None])).any(2)
    covariance = covariance.masked_fill(needless[:, None] | needless[:, :, None], 0)
    # The terms agree with each other only if they come from a true covariance matrix, which
    # rounding spoils for points close together, and in float32.
    spectrum = torch.linalg.eigvalsh(covariance.nan_to_num(0.0, 0.0, 0.0))
    shift = (-2 * spectrum[:, :1] - 1e-14 * spectrum[:, -1:]).clamp_min_(0)
    raised = ((1 + _JITTER) * variance + shift).maximum(_least_variance(excess))
    covariance.diagonal(dim1=1, dim2=2).copy_(raised)
    return needless, covariance


def _orthants(
    mean: Tensor, covariance: Tensor, needless: Tensor, unpromising: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each term's ordered limits, `q x t x b`, its factor, and its multiplier in the formula.

    The arguments include the threshold, and have the batch last: `(q + 1) x [(q + 1) x] b`.
    """
    q, b = len(mean) - 1, mean.shape[1]
    leader, rivals, tied = _terms(q, mean.device)
    # The moments of each rival minus the leader. Subtracting in two steps keeps close pairs exact.
    limits = mean[leader] - mean[rivals]
    with_leader = covariance[rivals, leader] - covariance[leader, leader]
    gaps = covariance[rivals[:, None], rivals].sub_(covariance[leader, rivals])
    gaps.sub_(with_leader[:, None])
    multipliers = torch.cat([mean[1:], gaps[0, 0, q:]])
    limits = torch.where(needless[rivals], 1e3 * gaps.diagonal().movedim(-1, 0).sqrt(), limits)
    pinned = tied[:, None].expand(-1, b)
    limits, factor = ordered_factor(
        limits.flatten(1), gaps.flatten(2), (pinned | unpromising).flatten(), pinned.flatten()
    )
    return limits.view(q, -1, b), factor.view(q, q, -1, b), multipliers


def _log_terms(
    limits: Tensor, factor: Tensor, num_points: int, with_shares: bool
) -> tuple[Tensor, Tensor | None]:
    """log p_k and then log w_ik, `t x b`; and if asked the log shares of the EI_k, `qb`."""
    q, _, b = limits.shape
    own = limits[:, :q].flatten(1), factor[:, :, :q].flatten(2), num_points
    others, shares = log_others(*own, by_margin=True) if with_shares else (None, None)
    log_p = log_orthant(*own, others)
    limits, factor = limits[:, q:].flatten(1), factor[:, :, q:].flatten(2)
    tie = limits[0] / factor[0, 0]
    log_w = log_orthant(limits[1:] - factor[1:, 0] * tie, factor[1:, 1:], num_points)
    log_w += log_pdf(tie) - factor[0, 0].log()
    return torch.cat([log_p, log_w]).view(-1, b), shares


@unrecorded
def _tallis(
    excess: Tensor,
    covariance: Tensor,
    singles: Tensor,
    unpromising: Tensor,
    num_points: int,
    differentiate: bool,
) -> tuple[Tensor, ...]:
    """log q-EI of `b` batches whose points have log EIs `singles`, and if asked its gradients."""
    b, q = excess.shape
    floored = covariance.diagonal(dim1=1, dim2=2) <= 0
    needless, covariance = _regular(excess, (covariance + covariance.mT) / 2)
    # Differences from the less variable member of a tied pair lose no digits, so it must lead.
    order = covariance.diagonal(dim1=1, dim2=2).argsort(dim=1, stable=True)
    place = order.argsort(1) + 1
    each = torch.arange(b, device=excess.device)[:, None]
    cells = place[:, :, None], place[:, None], each[:, None]
    mean, joint = excess.new_zeros(q + 1, b), excess.new_zeros(q + 1, q + 1, b)
    absent = needless.new_zeros(q + 1, b)
    mean[place, each], joint[cells], absent[place, each] = excess, covariance, needless

    leader, rivals, _ = _terms(q, excess.device)
    limits, factor, multipliers = _orthants(mean, joint, absent, unpromising)
    most = singles.logsumexp(1)
    terms, shares = _log_terms(limits, factor, num_points, bool(unpromising.any()))
    terms.sub_(most).exp_().masked_fill_(absent[leader] | absent[rivals[0]], 0)
    ratio = (terms * multipliers).sum(0)
    if shares is not None:
        own = singles.masked_fill(needless, -torch.inf).gather(1, order).T
        ratio = shares.view(q, b).add_(own).sub_(most).exp_().sum(0).where(unpromising, ratio)
    # The value lies between the largest single EI and their sum.
    ratio = ratio.clamp_max_(1).maximum((singles.amax(1) - most).exp_())
    value = most + ratio.log()
    if not differentiate:
        return (value,)
    terms /= ratio
    ties = torch.zeros_like(joint)
    ties[leader[q:], rivals[0, q:]] = terms[q:] / 2
    ties = ties + ties.transpose(0, 1)
    by_covariance = -ties[cells]
    # At a constant on the threshold the slope in the variance is infinite.
    by_variance = ties.sum(0)[place, each].masked_fill_(floored, 0)
    by_covariance.diagonal(dim1=1, dim2=2).copy_(by_variance)
    return value, terms[place - 1, each], by_covariance
