"""The library's logger. It tells, at level INFO, which path a call took and why."""

import logging

logger = logging.getLogger("torch_mcot")
