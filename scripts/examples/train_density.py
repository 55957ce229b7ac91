"""Learn the density of M repelling charges in a harmonic trap, by minimising `MCOTLoss`.

A network maps Gaussian noise to points in the plane. Their energy is the least repulsion that their
moments allow, plus the trap's. The minimum is known: a regular polygon of M charges.
"""

import argparse
import math

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_mcot as mcot


def polygon(size: int) -> tuple[float, float]:
    """The radius and energy of `size` unit charges on a ring, in the trap `|x| ** 2 / 2`."""
    repulsion = size / 4 * sum(1 / math.sin(math.pi * k / size) for k in range(1, size))
    radius = (repulsion / size) ** (1 / 3)
    return radius, 1.5 * repulsion / radius


def main(argv: list[str] | None = None) -> list[float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--charges", type=int, default=4, choices=range(2, 6))
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--logdir", default="runs/density")
    options = parser.parse_args(argv)

    torch.manual_seed(0)
    noise = torch.randn(2000, 2, dtype=torch.float64)
    shift = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2)).double()
    optimizer = torch.optim.Adam(shift.parameters(), options.lr)
    basis = mcot.bases.TotalDegree(mcot.marginals.Gaussian([0, 0]), degree=4)
    moments = mcot.nn.Moments(basis)
    repulsion = mcot.nn.MCOTLoss(basis, mcot.costs.Coulomb(), options.charges, 100, tolerance=1e-3)
    radius, lowest = polygon(options.charges)

    energies = []
    with SummaryWriter(options.logdir) as writer:
        for step in range(options.steps):
            points = noise + shift(noise)
            trap = options.charges * points.square().sum(1).mean() / 2
            energy = repulsion(moments(points)) + trap
            optimizer.zero_grad()
            energy.backward()
            optimizer.step()
            energies.append(energy.item())
            writer.add_scalar("energy", energies[-1], step)
            writer.add_scalar("energy_above_minimum", energies[-1] - lowest, step)
            if step % 10 == 0:
                writer.add_histogram("radius", points.norm(dim=1), step)
    print(f"energy {energies[0]:.4f} to {energies[-1]:.4f}; the polygon has {lowest:.4f}")
    print(
        f"root mean square radius {points.square().sum(1).mean().sqrt():.3f}; its is {radius:.3f}"
    )
    return energies


if __name__ == "__main__":
    main()
