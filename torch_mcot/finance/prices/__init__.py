"""The range of prices that quoted options allow for a payoff, with the hedges that enforce it."""
