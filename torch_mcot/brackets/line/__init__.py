"""A lower bound for laws on the line, which needs only values of the cost."""
