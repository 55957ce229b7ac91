"""Stored general problems, couplings and electronic results, which releases have from 0.2.0 on.

`stored_objects.py` calls `write`. `tests/formats` opens the files with today's code.
"""

import json

import numpy as np
import torch

import torch_mcot as mcot

CLOUDS = [np.random.default_rng(size).normal(size=(size, 2)) + size / 10 for size in (5, 7, 4)]
SHARES = [1.0, 2.0, 1.0]
FAR = [[0, 0, 0.3], [0, 2, 1], [9, 0, 0]]


def product(x):
    return x[:, 0, 0] * x[:, 1, 0]


def move(x):
    return (x[:, 1, 0] - x[:, 0, 0]).abs()


def problems():
    """One with a smooth cost, and one whose kink is rounded in stages."""
    laws = [mcot.marginals.Gaussian(0.0, variance) for variance in (1.0, 4.0, 2.0)]
    boxes = [mcot.marginals.UniformBox(-radius, radius) for radius in (1, 2)]
    cap, fair = mcot.constraints.Expectation(product, at_most=0.5), mcot.constraints.Martingale(2)
    bases = [mcot.bases.TotalDegree(box, 4) for box in boxes]
    return {
        "capped": mcot.GeneralProblem(
            laws, mcot.bases.MeanCovariance, mcot.costs.Barycenter(SHARES), [cap]
        ),
        "kinked": mcot.GeneralProblem(boxes, bases, move, [fair]),
    }


def solve(name, **options):
    return mcot.solve(problems()[name], 24, weights="squared", **options)


def hydrogen():
    from pyscf import gto

    return gto.M(atom="H 0 0 0; H 0 0 1.4", unit="bohr", basis="sto-3g", verbose=0)


def trainables():
    """What has a `state_dict`."""
    parts = {"loss": mcot.nn.CouplingLoss(mcot.costs.Barycenter(SHARES))}
    parts["chain"] = mcot.nn.CouplingLoss(mcot.costs.Graph([(0, 1), (1, 2)], weights=[1, 3]))
    for name, problem in problems().items():
        parts[name] = plan = mcot.ParticlePlan(problem, 24, weights="squared")
        parts[f"{name} optimizer"] = mcot.optim.ConstrainedLangevin(
            plan.parameters(), plan.constraint, lr=1e-3, noise=1e-2, seed=1
        )
    return parts


def exercise(parts):
    """Move `trainables` on, and return numbers that depend on all of their state."""
    clouds = [torch.tensor(cloud) for cloud in CLOUDS]
    numbers = [parts[name](clouds).item() for name in ("loss", "chain")]
    for name in "capped", "kinked":
        for _ in range(3):
            parts[f"{name} optimizer"].zero_grad()
            parts[name]().backward()
            parts[f"{name} optimizer"].step()
        numbers.append(parts[name]().item())
    return numbers


def _laws():
    return [
        mcot.marginals.Samples(CLOUDS[0], [1, 0, 2, 3, 1]),
        mcot.marginals.UniformBall([0, 1], 2),
        mcot.marginals.GaussianMixture([[0.0], [3.0]], weights=[1, 2]),
        mcot.marginals.preset("cosine-1d"),
    ]


def describe_coupling(coupling):
    """Numbers that depend on the whole of a coupling."""
    middle = mcot.measures.barycenter(coupling)
    return [
        coupling.cost,
        float(coupling.certified),
        float(coupling.weights @ coupling.indices.double().prod(1)),
        float(middle.weights @ middle.points.square().sum(1)),
        float(torch.cat(coupling.potentials).square().sum()),
    ]


def describe_result(result):
    """Likewise, of a general problem's result."""
    slopes = torch.cat(result.constraint_multipliers)
    return [result.cost, result.potential([[0.3]], slot=1).item(), slopes.square().sum().item()]


def describe(values):
    """Likewise, of all values that `write` saves whole."""
    isi = values["interpolation"]
    return [
        *describe_coupling(values["coupling"]),
        *describe_result(values["capped"]),
        *describe_result(values["kinked"]),
        *(law.mean_and_covariance()[1].sum().item() for law in values["laws"]),
        isi.e_corr,
        isi.with_model("spl").e_corr,
        isi.sce.w_prime_inf,
        *isi.sce.potential(FAR).tolist(),
    ]


def write(folder):
    values = {"coupling": mcot.couple(CLOUDS, mcot.costs.Barycenter(SHARES)), "laws": _laws()}
    values["coupling"].save(folder / "coupling.npz")
    for name in problems():
        values[name] = solve(name)
        values[name].save(folder / f"{name}-result.npz")
        solve(name, steps=25, checkpoint=folder / f"{name}-checkpoint.npz")
    values["interpolation"] = mcot.chem.interpolate(hydrogen().RHF().run(), accuracy="fast")
    method = mcot.chem.KohnSham(hydrogen(), "fast").run(chkfile=str(folder / "kohn-sham.chk"))
    parts = trainables()
    exercise(parts)
    torch.save({name: part.state_dict() for name, part in parts.items()}, folder / "uses-states.pt")
    torch.save(parts, folder / "uses-modules.pt")
    torch.save(values, folder / "uses-values.pt")
    facts = {
        "exercise": exercise(parts),
        "values": describe(values),
        "coupling": describe_coupling(values["coupling"]),
        "results": {name: describe_result(values[name]) for name in problems()},
        "keys": {"coupling": list(values["coupling"].summary())},
        "kohn_sham": method.e_tot,
    }
    (folder / "uses.json").write_text(json.dumps(facts) + "\n")
