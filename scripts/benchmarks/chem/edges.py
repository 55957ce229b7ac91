"""The errors of `sce` for two electrons in a ball with an edge, against the exact solution."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[3] / "tests"))

from model_densities import exact_pair, gauss, normalised, radial, spheres

import torch_mcot as mcot

# Each has its profile, and the radius at which it begins.
DENSITIES = {
    "Uniform": (np.ones_like, 0.0),
    "Uniform beyond 0.5": (np.ones_like, 0.5),
    "`1 - r^2`": (lambda r: 1 - r**2, 0.0),
    "`r^2`": (np.square, 0.0),
    "`r^-2`": (lambda r: r**-2, 0.0),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.filterwarnings("ignore", ".*(atoms were|cusps)")
    print("| Density | V_ee | Error, mHa | W'_inf | Error |")
    print("|---" * 5 + "|")
    for name, (profile, inner) in DENSITIES.items():
        result = mcot.chem.sce(normalised(spheres(gauss(100, inner, 1)), radial(profile)))
        vee, w_prime_inf = exact_pair(profile, inner)
        print(
            f"| {name} | {vee:.6f} | {1e3 * abs(result.vee - vee):.3f} / "
            f"{1e3 * result.error_estimate:.3f} | {w_prime_inf:.4f} | "
            f"{abs(result.w_prime_inf / w_prime_inf - 1):.1%} / "
            f"{result.w_prime_error_estimate / w_prime_inf:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
