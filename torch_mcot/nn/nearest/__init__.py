"""The nearest cloud with given moments, which `MomentProjection` computes."""
