"""Estimates of work, in nanoseconds of one core, and the limits on it.

They choose between algorithms, and end a call that has no time limit. Unlike a clock they give the
same result on every run. They were fitted on a Zen 3 core, and need hold only within a factor of
about three.
"""

SECOND = 1e9
PIECE = 0.05 * SECOND
"""The work between two looks at the budget. Less would cost time, and more would delay a stop."""

# The most that each stage of a coupling does unless it has a time limit. Together they keep a call
# to a minute or two.
SWEEPS = 6 * SECOND
SINKHORN = 15 * SECOND
COLUMN_GENERATION = 60 * SECOND
LOCAL_SEARCH = 0.3 * SECOND  # In each round of pricing, like the next.
QUICK_PROOF = 0.3 * SECOND
LAST_PROOF = 6 * SECOND
LAST_PROOF_WITH_TIME_LIMIT = 300 * SECOND


def user_cost(num_slots: int, dim: int) -> float:
    """A user's cost of one tuple, if it is a few PyTorch operations."""
    return 8.0 * num_slots * dim


def barycenter_entry(dim: int) -> float:
    """The barycenter cost of a tuple in which one slot has changed."""
    return 0.6 + 0.3 * dim


def tabulated_entry(num_edges: int, num_slots: int) -> float:
    """The same for a sum of tables between pairs of slots."""
    return 1 + num_edges / num_slots


def branch_visit(dim: int) -> float:
    """The look at one point in the branch and bound for a barycenter."""
    return 3.0 * dim


def forest_pass(table_entries: int, num_rows: int, num_slots: int, num_fixed: int) -> float:
    """Dynamic programming over a forest of tables, with `num_fixed` other slots held."""
    return table_entries / 3 + (num_rows + 8 * num_slots) * (2 + num_fixed) / 2


def network_simplex(num_entries: float) -> float:
    """A transport between two marginals. Beyond a few million, an entry takes longer."""
    return num_entries * (150 if num_entries <= 2**22 else 250)


def sinkhorn_round(pool_entries: int, sweeps: int) -> float:
    """Renewing and scaling a pool of tuples, which holds `pool_entries` rows in all."""
    return pool_entries * (1.5 * sweeps + 100)


def interior_point_step(num_rows: int, num_slots: int, dim: int) -> float:
    """One iteration on a coupling's linear programme, whose factors fill in with the dimension."""
    return num_rows**2 * min(0.035 * min(dim, 6) * num_slots**2, 0.06 * num_rows)


def simplex_pivot(num_rows: int, num_slots: int) -> float:
    """One pivot in a coupling's linear programme."""
    return 100 * num_rows * num_slots**0.5
