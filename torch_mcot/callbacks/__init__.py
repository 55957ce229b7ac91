"""Watching and stopping a run, in `solve` or in a hand-written loop."""

from torch_mcot.callbacks.base import Callback, Monitor
from torch_mcot.callbacks.progress import ProgressBar
from torch_mcot.callbacks.report import Report
from torch_mcot.callbacks.stopping import EarlyStopping
from torch_mcot.callbacks.tensorboard import TensorBoard

__all__ = ["Callback", "EarlyStopping", "Monitor", "ProgressBar", "Report", "TensorBoard"]
