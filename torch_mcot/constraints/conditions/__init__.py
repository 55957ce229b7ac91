"""The constraints on whole configurations that users add to a general problem."""
