"""`python -m torch_mcot`."""

from torch_mcot.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
