"""Payoffs, each as a state that is carried from date to date."""
