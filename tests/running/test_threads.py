from common import run_python

PROGRAM = """
import threading
from torch_mcot.running import budget

def foreign():
    threading.main_thread().join()
    threading.Event().wait(2)
    print("ended")

limits = budget.Budget(0)
try:
    with limits.in_force():
        budget.in_own_thread(foreign)
except budget.BudgetSpent:
    print("abandoned")
"""


def test_an_abandoned_call_ends_before_python_shuts_down():
    done = run_python("-c", PROGRAM)
    assert (done.returncode, done.stdout.split()) == (0, ["abandoned", "ended"])
