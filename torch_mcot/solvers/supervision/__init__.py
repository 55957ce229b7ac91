"""What surrounds a running method: budgets, signals and checkpoints."""
