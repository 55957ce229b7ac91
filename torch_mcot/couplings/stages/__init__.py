"""The ways to a better plan or a better bound, which `method.py` puts in order."""
