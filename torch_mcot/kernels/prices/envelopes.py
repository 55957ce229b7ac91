"""One date of the backward induction over states and prices, and of the flow of mass forwards.

From state `j` a move to price `i` leads to the state `index[j, i]` or, with the probability
`fraction[j, i]`, to the one after it.
"""

import numpy as np

from torch_mcot.kernels.compiling import kernel


@kernel
def concave_envelopes(
    prices: np.ndarray,
    index: np.ndarray,
    fraction: np.ndarray,
    rewards: np.ndarray,
    options: np.ndarray,
    following: np.ndarray,
    least_slopes: np.ndarray,
    values: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    vertices: np.ndarray,
) -> None:
    """For each state, the least concave function above `rewards + following - options`.

    Its slope is at least the state's entry of `least_slopes`. It is written to `values (A, n)`.
    `left` and `right` get the ends of the edge that starts at or passes each price, where a
    `right` of -1 marks the last edge, which has the least slope and no end. `rewards` may have one
    row for all states. `vertices (n,)` is scratch.
    """
    size = len(prices)
    for j in range(len(index)):
        row = min(j, len(rewards) - 1)
        top = -1
        for i in range(size):
            value = following[index[j, i], i]
            if fraction[j, i] > 0:
                value += fraction[j, i] * (following[index[j, i] + 1, i] - value)
            value += rewards[row, i] - options[i]
            values[j, i] = value
            while top > 0:
                first, middle = vertices[top - 1], vertices[top]
                before = (values[j, middle] - values[j, first]) * (prices[i] - prices[middle])
                if before > (value - values[j, middle]) * (prices[middle] - prices[first]):
                    break
                top -= 1
            top += 1
            vertices[top] = i
        last = 0
        for edge in range(top):
            start, end = vertices[edge], vertices[edge + 1]
            slope = (values[j, end] - values[j, start]) / (prices[end] - prices[start])
            if slope < least_slopes[j]:
                break
            for i in range(start, end):
                values[j, i] = values[j, start] + slope * (prices[i] - prices[start])
                left[j, i], right[j, i] = start, end
            last = end
        for i in range(last, size):
            if i > last:
                values[j, i] = values[j, last] + least_slopes[j] * (prices[i] - prices[last])
            left[j, i], right[j, i] = last, -1


@kernel
def advance(
    prices: np.ndarray,
    index: np.ndarray,
    fraction: np.ndarray,
    rewards: np.ndarray,
    far_gains: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    starts: np.ndarray,
    nodes: np.ndarray,
    masses: np.ndarray,
    next_starts: np.ndarray,
    next_nodes: np.ndarray,
    next_masses: np.ndarray,
    laws: np.ndarray,
    gains: np.ndarray,
    escaped: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Split the `masses` at `nodes` between the ends of their edges, for each of C martingales.

    Node `j * n + i` is state `j` at price `i`, and martingale `c` has the entries from `starts[c]`
    to `starts[c + 1]`. The mass that reaches each price is added to `laws (C, n)`, and its reward
    to `gains (C,)`. On an edge without an end, a part of the mean goes to infinity: it is added to
    `escaped (C,)`, and earns the state's `far_gains`. `sums` is scratch with a zero for each node
    of the next date, and is left so.
    """
    size = len(prices)
    count = 0
    for c in range(len(starts) - 1):
        next_starts[c] = count
        for entry in range(starts[c], starts[c + 1]):
            j, i = nodes[entry] // size, nodes[entry] % size
            low, high = left[j, i], right[j, i]
            share = 0.0
            if high >= 0:
                share = (prices[i] - prices[low]) / (prices[high] - prices[low])
            elif i > low:
                moment = masses[entry] * (prices[i] - prices[low])
                escaped[c] += moment
                gains[c] += moment * far_gains[j]
            for side in range(2):
                end = high if side else low
                mass = masses[entry] * (share if side else 1 - share)
                if mass == 0:
                    continue
                laws[c, end] += mass
                gains[c] += mass * rewards[min(j, len(rewards) - 1), end]
                for step in range(2):
                    part = mass * (fraction[j, end] if step else 1 - fraction[j, end])
                    if part > 0:
                        node = (index[j, end] + step) * size + end
                        if sums[node] == 0:
                            next_nodes[count] = node
                            count += 1
                        sums[node] += part
        for entry in range(next_starts[c], count):
            next_masses[entry] = sums[next_nodes[entry]]
            sums[next_nodes[entry]] = 0.0
    next_starts[len(starts) - 1] = count
