import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from fee_econ import DeepIV
from fee_econ.estimators.deep_iv import splits
from fee_econ.estimators.deep_iv.networks import Architecture, attend
from fee_econ.estimators.deep_iv.scaling import Spline

PAPER_THOUSANDS = {
    2: [41.6, 82.9, 124, 165],
    4: [58.0, 115, 173, 230],
    8: [90.7, 181, 271, 362],
    16: [156, 312, 468, 624],
}


def random_network(backbone="transformer", members=2):
    network = Architecture(backbone, (0, 0, 1, 2), outputs=3, width=8, blocks=2, heads=3)
    weights = torch.tensor(network.initial_weights(members, np.random.default_rng(0)))
    network.unpack(weights)["out"].fill_(1.0)
    features = np.random.default_rng(1).normal(size=(members, 5, 4))
    return network, weights, torch.tensor(features, dtype=torch.float32)


@pytest.mark.parametrize("heads", PAPER_THOUSANDS)
def test_block_parameters_match_the_papers_table(heads):
    for blocks, thousands in zip((2, 4, 6, 8), PAPER_THOUSANDS[heads], strict=True):
        network = Architecture("transformer", (0,), 1, 32, blocks, heads)
        assert network.count("block") == pytest.approx(1000 * thousands, rel=0.02)


def test_the_papers_settings_build_that_network(market):
    estimator = DeepIV.from_paper(heads=4, blocks=2, max_epochs=1)
    assert (estimator.dropout, estimator.batch_size) == (0.1, 32)
    assert estimator.fit_quantity(market(60)).block_parameters == 2 * (4096 * 4 + 12_416)


def test_attention_equals_torchs_own():
    network, weights, _ = random_network()
    part = {k.removeprefix("block0."): v for k, v in network.unpack(weights).items()}
    tokens = torch.tensor(np.random.default_rng(2).normal(size=(2, 5, 4, 8)), dtype=torch.float32)
    projected = [
        torch.einsum("mrtd,mhde->mrhte", tokens, part[name]) for name in ("query", "key", "value")
    ]
    heads = torch.nn.functional.scaled_dot_product_attention(*projected)
    expected = torch.einsum("mrhte,mhed->mrtd", heads, part["merge"])
    torch.testing.assert_close(attend(part, tokens, tokens), expected, atol=1e-4, rtol=1e-4)


def test_every_feature_reaches_the_output_and_only_through_attention():
    network, weights, features = random_network()

    def influence():
        leaf = features.clone().requires_grad_()
        return torch.autograd.grad(network(weights, leaf).sum(), leaf)[0].abs().sum(dim=1)

    assert (influence() > 0).all()
    for block in range(2):
        network.unpack(weights)[f"block{block}.value"].zero_()
    assert (influence() == 0).all()


@pytest.mark.parametrize("backbone", ["mlp", "transformer"])
def test_members_and_rows_do_not_mix(backbone):
    network, weights, features = random_network(backbone)
    alone = network(weights[1:], features[1:, 2:3])
    torch.testing.assert_close(network(weights, features)[1:, 2:3], alone, atol=1e-4, rtol=1e-4)


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=80).filter(np.ptp), st.integers(2, 8))
def test_the_spline_basis_on_any_sample(sample, knots):
    values = np.array(sample, dtype=float)
    spline = Spline.learn(values, knots)
    basis = spline(values)
    np.testing.assert_allclose(basis[:, 0], (values - values.mean()) / values.std(), atol=1e-8)
    np.testing.assert_allclose(basis[:, 0] @ basis[:, 1:], 0, atol=1e-6)
    np.testing.assert_allclose(spline.value_at(basis[:, 0]), values, atol=1e-8)
    anywhere = np.linspace(-70, 70, 29)
    numeric = (spline(anywhere + 1e-5) - spline(anywhere - 1e-5)) / 2e-5
    np.testing.assert_allclose(spline(anywhere, derivative=1), numeric, atol=1e-4)


def test_quadrature_agrees_with_many_draws(fit, market):
    model, panel, rng = fit.quantity_model, market(5), np.random.default_rng(0)
    stage = model._stage
    outputs = stage.networks(model._features(panel))[:1]
    log_weights, means, scales = (part.numpy() for part in stage.mixture(outputs, panel.fees))
    draws = means + scales * rng.normal(size=(50_000, *means.shape))
    basis = stage.quantity_basis(stage.quantity_basis.value_at(draws)).mean(axis=0)
    simulated = (np.exp(log_weights)[..., None] * basis).sum(axis=2)
    np.testing.assert_allclose(stage.expected_basis(outputs, panel.fees), simulated, atol=0.015)


def test_the_mixture_is_calibrated_on_fresh_rows(fit, market):
    model, panel = fit.quantity_model, market(seed=2)
    stage = model._stage
    mixture = stage.mixture(stage.networks(model._features(panel)), panel.fees)
    observed = torch.tensor(stage.quantity_basis(panel.quantities)[:, :1])
    below = torch.special.ndtr((observed - mixture.means) / mixture.scales)
    ranks = (mixture.log_weights.exp() * below).sum(dim=-1).mean(dim=0).numpy()
    levels = [0.1, 0.3, 0.5, 0.7, 0.9]
    np.testing.assert_allclose(np.quantile(ranks, levels), levels, atol=0.06)


def test_cross_fitting_keeps_each_fold_and_cluster_apart():
    rng, groups = np.random.default_rng(0), np.arange(300) // 5
    folds = splits.assign_folds(groups, groups >= 10, 4, rng)
    training, validation = splits.cross_fitting_split(groups, folds, rng)
    assert not (training & validation).any()
    for fold in range(4):
        assert ((training | validation)[fold] == (groups >= 10) & (folds != fold)).all()
        assert not set(groups[training[fold]]) & set(groups[validation[fold]])
