"""What `MCOTLoss` needs around the solver: its operator, its frames and its stored plans."""
