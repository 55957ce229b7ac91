import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from common import descend, moment_error, preset_problem, randn, solve_briefly
from torch import nn

import torch_mcot as mcot
from torch_mcot.optim import ConstrainedLangevin


def sphere(*parts):
    return sum(part.square().sum() for part in parts) - 1


def pole():
    return nn.Parameter(torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64))


def chains(constraint, loss, start, lr, steps):
    """Samples from independent chains, one in each row, at noise 1."""
    x, samples = nn.Parameter(start), []
    optimizer = ConstrainedLangevin([x], constraint, lr, 1.0, "constant", adapt_lr=False, seed=0)
    for _ in range(steps):
        descend(lambda: loss(x), optimizer, 1)
        samples.append(x.detach().clone())
    return torch.cat(samples[steps // 5 :])


def test_constant_noise_samples_von_mises_fisher():
    kappa = 4.0  # The law is exp(-2 V / noise^2), so V = -kappa z / 2.
    x = chains(
        lambda x: x.square().sum(1) - 1,
        lambda x: -kappa / 2 * x[:, 2].sum(),
        pole().detach().repeat(64, 1),
        lr=0.01,
        steps=1200,
    )
    assert (x.norm(dim=1) - 1).abs().max() < 1e-14
    levels = np.linspace(0.1, 0.9, 9)
    quantiles = np.log(levels * 2 * math.sinh(kappa) + math.exp(-kappa)) / kappa
    np.testing.assert_allclose((x[:, 2, None].numpy() < quantiles).mean(0), levels, atol=0.035)
    assert x[:, 2].mean() == pytest.approx(1 / math.tanh(kappa) - 1 / kappa, abs=0.02)


def test_the_invariant_law_is_the_surface_measure():
    angles = torch.arange(64).double()
    start = torch.stack([2 * angles.cos(), angles.sin()], dim=1)
    ellipse = lambda x: x[:, 0] ** 2 / 4 + x[:, 1] ** 2 - 1  # noqa: E731
    x = chains(ellipse, lambda x: 0 * x.sum(), start, lr=0.008, steps=2500)
    assert x[:, 0].square().mean() == pytest.approx(1.68, abs=0.12)  # With |det G|^(-1/2) it is 2.


def test_a_constraint_may_be_stated_twice():
    x = pole()
    optimizer = ConstrainedLangevin([x], lambda x: torch.stack([sphere(x), 3 * sphere(x)]), 1e-2)
    descend(lambda: x[0], optimizer, 60)
    assert x.tolist() == pytest.approx([-1, 0, 0], abs=1e-4)


@pytest.mark.parametrize("rates", [(1e-3, 1e-3), (1e-3, 2e-2)])
def test_groups_find_the_lowest_eigenvector_from_off_the_constraint(rates):
    matrix = randn(5, 5) + randn(5, 5).T
    parts = [nn.Parameter(randn(2, 1) * 3), nn.Parameter(randn(3))]
    groups = [{"params": [part], "lr": lr} for part, lr in zip(parts, rates, strict=True)]
    optimizer = ConstrainedLangevin(groups, sphere)

    def closure():
        optimizer.zero_grad()
        x = torch.cat([part.flatten() for part in parts])
        loss = x @ matrix @ x
        loss.backward()
        return loss

    with torch.no_grad():
        losses = [optimizer.step(closure) for _ in range(400)]
    assert losses[-1].item() == pytest.approx(torch.linalg.eigvalsh(matrix)[0].item(), abs=1e-7)


def test_a_scheduler_sets_the_step_also_after_loading():
    x = pole()
    optimizer = ConstrainedLangevin([x], lambda x: x[2] - 1, lr=np.float64(0.1), adapt_lr=False)
    optimizer.load_state_dict(round_trip(optimizer.state_dict()))
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        descend(lambda: x.sum(), optimizer, 1)
        scheduler.step()
    assert x.tolist() == pytest.approx([-0.175, -0.175, 1])


def test_noise_decays_like_the_inverse_root_of_the_step():
    x = nn.Parameter(torch.zeros(40_000, dtype=torch.float64))
    optimizer = ConstrainedLangevin([x], lambda x: x[0], 0.01, 3.0, adapt_lr=False, seed=1)
    for step in range(4):
        before = x.detach().clone()
        optimizer.step()
        assert (x - before).std().item() == pytest.approx(0.3 / math.sqrt(1 + step), rel=0.02)


def round_trip(state):
    stream = io.BytesIO()
    torch.save(state, stream)
    return torch.load(io.BytesIO(stream.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("weights", "dtype"), [("fixed", torch.float64), ("squared", torch.float32)]
)
def test_a_resumed_run_equals_an_unbroken_one_bit_for_bit(weights, dtype):
    problem = preset_problem("gaussian-3d", 4, 3)

    def build(seed):
        plan = mcot.ParticlePlan(problem, 30, weights=weights, seed=seed, dtype=dtype)
        return plan, ConstrainedLangevin(plan.parameters(), plan.constraint, noise=0.05, seed=seed)

    unbroken, first, second = build(0), build(0), build(1)
    descend(*unbroken, 200)
    descend(*first, 100)
    for old, new in zip(first, second, strict=True):
        new.load_state_dict(round_trip(old.state_dict()))
    for twin in second, copy.deepcopy(first), pickle.loads(pickle.dumps(first)):
        descend(*twin, 100)
        assert all(map(torch.equal, twin[0].parameters(), unbroken[0].parameters()))


def test_solve_takes_the_optimizers_steps():
    problem = preset_problem("cosine-1d", 3, 5)
    plan = mcot.ParticlePlan(problem, 20)
    descend(plan, ConstrainedLangevin(plan.parameters(), plan.constraint, noise=0.01, seed=0), 15)
    result = solve_briefly(problem, 20, method="langevin", steps=15, noise=0.01)
    assert result.history["cost"][-1] == pytest.approx(plan().item(), rel=1e-9)


def test_a_failed_step_leaves_the_parameters_as_they_were():
    x = pole()
    optimizer = ConstrainedLangevin([x], sphere, lr=100.0, adapt_lr=False)
    with pytest.raises(mcot.ProjectionError, match="Lower lr"):
        descend(lambda: x.sum(), optimizer, 1)
    with pytest.raises(ValueError, match="NaN or infinite"):
        descend(lambda: x.sum() * math.nan, optimizer, 1)
    for constraint in lambda x: x @ x + 1, lambda x: x.sum() * math.nan, lambda x: x.new_ones(1):
        with pytest.raises(mcot.ProjectionError, match="cannot be brought onto it"):
            descend(lambda: x.sum(), ConstrainedLangevin([x], constraint), 1)
    assert x.tolist() == [0, 0, 1]


def test_an_adaptive_step_recovers_from_a_huge_lr_and_from_moved_parameters():
    x = pole()
    optimizer = ConstrainedLangevin([x], sphere, lr=1e9)
    descend(lambda: x.sum(), optimizer, 5)
    x.data *= 3
    descend(lambda: x.sum(), optimizer, 100)
    assert x.tolist() == pytest.approx([-(3**-0.5)] * 3, abs=1e-6)


def test_frozen_parameters_stay_and_unconstrained_ones_move_freely():
    problem = preset_problem("cosine-1d", 3, 4)
    plan, free = mcot.ParticlePlan(problem, 30, weights="squared"), pole()
    plan.positions.requires_grad_(False)
    positions = plan.positions.clone()
    parameters = [free, plan.weight_parameters, plan.positions]
    optimizer = ConstrainedLangevin(parameters, plan.constraint, lr=0.01, adapt_lr=False)
    descend(lambda: plan() + free.sum(), optimizer, 3)
    assert torch.equal(plan.positions, positions) and moment_error(problem, plan) < 1e-12
    assert free.tolist() == pytest.approx([-0.03, -0.03, 0.97])


def test_bad_arguments_are_refused():
    problem = preset_problem("cosine-1d", 3, 4)
    with pytest.raises(ValueError, match="same plan"):
        ConstrainedLangevin([pole()], mcot.ParticlePlan(problem, 9).constraint)
    with pytest.raises(ValueError, match="noise_decay must be one of"):
        ConstrainedLangevin([pole()], sphere, noise_decay="log")
    with pytest.raises(ValueError, match="lr must be finite"):
        ConstrainedLangevin([{"params": [pole()], "lr": -1}], sphere)
    with pytest.raises(TypeError, match="same dtype"):
        ConstrainedLangevin([pole(), nn.Parameter(torch.ones(1))], sphere)


@pytest.mark.filterwarnings("ignore")
def test_under_lightning_with_its_checkpoints(tmp_path):
    import lightning

    problem = preset_problem("gaussian-3d", 4, 3)

    class Transport(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.plan = mcot.ParticlePlan(problem, 30)

        def training_step(self, batch):
            return self.plan()

        def configure_optimizers(self):
            plan = self.plan
            return ConstrainedLangevin(plan.parameters(), plan.constraint, noise=0.01, seed=0)

    def fit(epochs, path=None):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(
            max_epochs=epochs, precision="64-true", accelerator="cpu", **quiet
        )
        trainer.fit(Transport(), torch.utils.data.DataLoader(range(20)), ckpt_path=path)
        return trainer

    fit(1).save_checkpoint(tmp_path / "half.ckpt")
    by_hand = Transport()
    descend(by_hand.plan, by_hand.configure_optimizers(), 40)
    assert torch.equal(fit(2, tmp_path / "half.ckpt").model.plan.positions, by_hand.plan.positions)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flat", [False, True])
def test_a_run_resumes_from_a_distributed_checkpoint(flat, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as saver

    options = saver.StateDictOptions(flatten_optimizer_state_dict=flat)

    def build(seed):
        plan = mcot.ParticlePlan(preset_problem("cosine-1d", 3, 4), 20, seed=seed)
        return plan, ConstrainedLangevin(plan.parameters(), plan.constraint, noise=0.01, seed=seed)

    def states(pair):
        names = "model_state_dict", "optim_state_dict"
        return dict(zip(names, saver.get_state_dict(*pair, options=options), strict=True))

    first, second = build(0), build(1)
    descend(*first, 10)
    dcp.save(states(first), checkpoint_id=tmp_path)
    loaded = states(second)
    dcp.load(loaded, checkpoint_id=tmp_path)
    saver.set_state_dict(*second, **loaded, options=options)
    for pair in first, second:
        descend(*pair, 10)
    assert first[0].positions.equal(second[0].positions)
