"""The interpreter of traced bases and costs."""
