"""Kernels on many clouds or particles at once, each with a small system of its own."""
