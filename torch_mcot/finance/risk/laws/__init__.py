"""The laws of the losses, as bounds on their quantile functions."""
