"""The true transport cost, between a lower and an upper end."""
