"""The kernels of `bases.Radial`: splines on the line, and inverse multiquadrics elsewhere."""
