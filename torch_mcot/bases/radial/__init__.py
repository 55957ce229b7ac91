"""`Radial`: where its functions are placed, what they are, and their means under a law."""

from torch_mcot.bases.radial.basis import Radial

__all__ = ["Radial"]
