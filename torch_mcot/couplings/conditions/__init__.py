"""Couplings whose plan must also meet `Expectation`s, or be a `Martingale`."""
