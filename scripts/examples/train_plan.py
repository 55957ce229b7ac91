"""A hand-written training loop: constrained Langevin dynamics on a plan, logged to TensorBoard."""

import argparse

import torch_mcot as mcot
from torch_mcot.callbacks import EarlyStopping, Monitor, ProgressBar, TensorBoard


def main(argv: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--noise", type=float, default=1e-3)
    parser.add_argument("--logdir", default="runs/loop")
    options = parser.parse_args(argv)

    marginal = mcot.marginals.preset("gaussian-3d")
    basis = mcot.bases.HyperbolicCross(marginal, degree=6)
    problem = mcot.Problem(marginal, 10, basis, mcot.costs.Coulomb(eps=1e-3))
    plan = mcot.ParticlePlan(problem, options.particles, seed=0)
    optimizer = mcot.optim.ConstrainedLangevin(
        plan.parameters(), plan.constraint, lr=1e-4, noise=options.noise, seed=0
    )

    callbacks = [TensorBoard(options.logdir), ProgressBar(), EarlyStopping(patience=100)]
    with Monitor(callbacks, vars(options), options.steps) as monitor:
        for _ in range(options.steps):
            optimizer.zero_grad()
            cost = plan()
            cost.backward()
            optimizer.step()
            if monitor.update(optimizer.report(cost)):
                break
    final = plan().item()
    print(f"cost {final:.5f}, residual {plan.residual:.1e}")
    return final


if __name__ == "__main__":
    main()
