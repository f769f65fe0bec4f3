"""A criterion's gain over its cost."""

from functools import cache

import pytest
import torch
from botorch.models import SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf_mixed

import seqdesign_torch as sd

COSTS = {0.0: 0.1, 1.0: 1.0}
U = torch.quasirandom.SobolEngine(2, True, 0).draw(128, dtype=torch.float64)
KINDS = {
    "QuantileVariance": (0.8,),
    "ExcursionVariance": (0.9,),
    "WeightedIntegratedVariance": (),
    "KnowledgeGradient": (),
}


def at(level, rows):
    return torch.nn.functional.pad(rows, (0, 1), value=level)


@cache
def model_of(kind):
    X = torch.cat([at(0, U[:8]), at(1, U[:4])])
    Y = (5 * X[:, :1]).sin() + X[:, 1:2] ** 2 + 0.2 * (1 - X[:, 2:])
    if kind == "stock":
        return SingleTaskMultiFidelityGP(X, Y, data_fidelities=[2]).eval()
    return sd.Kriging(X, Y, fidelity=2).fit(num_starts=1)


def built(name, kind, **options):
    return getattr(sd, name)(model_of(kind), at(1, U), *KINDS[name.removeprefix("Log")], **options)


@pytest.mark.parametrize("kind", ["kriging", "stock"])
def test_it_is_the_fall_in_the_finest_levels_variance_for_each_unit_of_cost(kind):
    model, X = model_of(kind), torch.cat([at(0, U[20:22]), at(1, U[22:23])])
    joint = model.posterior(torch.cat([at(1, U), X])).distribution.covariance_matrix
    noise = model.likelihood.noise * model.outcome_transform.stdvs[0] ** 2 if kind == "stock" else 0
    cross, among = joint[:128, 128:], joint[128:, 128:] + noise * torch.eye(3)
    fall = (cross @ among.inverse() * cross).sum(1).mean()
    criterion = built("WeightedIntegratedVariance", kind, weights=torch.ones(128))
    torch.testing.assert_close(sd.CostWeighted(criterion, COSTS)(X)[0], fall / 1.2)


@pytest.mark.parametrize("name", KINDS)
def test_a_batch_gains_what_its_points_do_in_turn_and_the_log_form_agrees(name):
    first, second = at(1, U[20:21]), at(0, U[21:22])
    criterion, logarithm = (
        sd.CostWeighted(built(x, "kriging"), COSTS) for x in (name, f"Log{name}")
    )
    both, alone = criterion(torch.cat([first, second])), criterion(first)
    criterion.set_X_pending(first)
    logarithm.X_pending = first
    torch.testing.assert_close(1.1 * both, alone + 0.1 * criterion(second), rtol=1e-5, atol=0)
    torch.testing.assert_close(logarithm(second).exp(), criterion(second), rtol=1e-5, atol=0)
    assert torch.autograd.gradcheck(
        lambda x: logarithm(at(0, x)), U[21:22].clone().requires_grad_(), rtol=1e-2
    )


@pytest.mark.parametrize("kind", ["kriging", "stock"])
@pytest.mark.parametrize("name", KINDS)
def test_botorch_chooses_the_level_by_its_price(name, kind):
    def level(costs):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            X, _ = optimize_acqf_mixed(
                sd.CostWeighted(built(f"Log{name}", kind), costs),
                torch.tensor([[0, 0, 0], [1, 1, 1]], dtype=torch.float64),
                q=2,
                num_restarts=1,
                raw_samples=16,
                fixed_features_list=[{2: 0.0}, {2: 1.0}],
                options={"maxiter": 2},
            )
        assert not torch.equal(X[0], X[1])
        return X[0, 2]

    assert level({0: 1e-6, 1: 1}) == 0
    # A fine run confounds the two parts of the model, so it need not move the best mean more.
    if name != "KnowledgeGradient":
        assert level({0: 0.999, 1: 1}) == 1


def test_what_would_be_priced_wrongly_is_refused():
    model, good = model_of("kriging"), built("KnowledgeGradient", "kriging")
    for criterion, costs, words in [
        (sd.LogPosteriorVariance(model), COSTS, "criterion must measure"),
        (sd.QuantileProbability(model, at(1, U), 0.8), COSTS, "criterion must measure"),
        (sd.KnowledgeGradient(model, at(0, U)), COSTS, "X_mc must be at the dearest level"),
        (good, {0: 0, 1: 1}, "above zero"),
        (good, {0.5: 0.1, 1: 1}, "but the model has"),
    ]:
        with pytest.raises(ValueError, match=words):
            sd.CostWeighted(criterion, costs)
