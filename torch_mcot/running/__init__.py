"""What every long call runs under: its budget of time and signals, estimates of work, the log."""
