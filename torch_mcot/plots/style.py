"""The blank figure, and colours that differ in lightness so that greyscale keeps them apart."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

DARK, ACCENT, PALE = "#14356b", "#e8730c", "#b4c6e0"


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of that size in inches.

    Raises:
        ImportError: Matplotlib is not installed.
    """
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib. In the torch_mcot checkout, run: pip install ".[plots]"'
        ) from error
    return Figure(figsize=(width, height), layout="constrained")


def shades() -> "Colormap":
    """From pale to dark. The palest is still told from the white of an empty bin."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    return ListedColormap(colormaps["Blues"](np.linspace(0.15, 1, 64)))
