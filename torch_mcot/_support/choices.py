"""The words that options take. The command line lists them without loading PyTorch."""

COSTS = ("barycenter", "chain", "cycle", "coulomb")
METHODS = ("auto", "langevin")
STARTS = ("gauss-newton", "runge-kutta", "tchakaloff")
WEIGHTS = ("fixed", "squared", "exponential")
NOISE_DECAYS = ("sqrt", "constant")
PRESETS = (
    "uniform-1d",
    "cosine-1d",
    "ripple-1d",
    "gaussian-3d",
    "two-gaussians-3d",
    "chain-3d",
    "ball-3d",
)
