"""Values at the nodes of a grid whose multilinear interpolant lies above a function.

The function is known only by its values, so this is a search and not a proof. Where it is convex
along each axis, its own values serve. In the other boxes they are raised to tangent planes. That
covers a concave function, and one that is piecewise linear, with jumps or without, if each piece
reaches a corner or the middle of its box. A feature that lies within one box can be missed.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from torch_mcot.running import budget, work

Function = Callable[[np.ndarray], np.ndarray]

# Places in a box, by axis. They differ, so that no usual kink or jump passes through them.
_MIDDLE = np.array([0.5137, 0.4771, 0.5419])
_INSET = np.array([1.0e-5, 2.3e-5, 4.1e-5])
_QUARTER = np.array([0.271, 0.233, 0.187])
_STEP = 2e-6  # Of a difference quotient, in boxes. It must stay inside, and less would be noise.
_UNSEEN = 4  # The largest excess in a box is taken to be up to so many times that at its probes.
_ROUNDING = 1e-13  # Of the values. A smaller excess is not told from none.
_PLANE_ROUNDING = 4e-10  # The same for a tangent plane, whose slopes divide by the step.


class Majorant:
    """The `table` of a function from points `(K, d)` to values `(K,)`, on the grid of `axes`.

    Attributes:
        evaluations: The number of points at which the function has been evaluated.
    """

    def __init__(
        self,
        function: Function,
        axes: tuple[np.ndarray, ...],
        table: np.ndarray,
        diagonal: np.ndarray | None = None,
    ) -> None:
        """`diagonal` gives a cell of the last axis, or -1, for each cell of the one before it.

        In those boxes it is also enough that the function lies below the interpolant that is
        linear on each side of the diagonal of those two axes.
        """
        self._diagonal = diagonal
        self._function = function
        self._axes = axes
        self._table = table
        self._corners = np.array(list(itertools.product((0, 1), repeat=len(axes))))
        self.evaluations = 0

    def raises(self) -> np.ndarray:
        """What must be added to the table."""
        raises = np.zeros(self._table.shape)
        is_suspect = self._is_beside_concave_node()
        boxes = np.argwhere(~is_suspect)
        middle = _MIDDLE[None, : len(self._axes)]
        for some in budget.pieces(len(boxes), 3 * work.PAYOFF):
            values = self._at_corners(boxes[some])
            excess = self._at(boxes[some], middle) - values @ self._weights(middle)
            is_suspect[tuple(boxes[some].T)] = excess[:, 0] > _ROUNDING * self._size(values)
        boxes = np.argwhere(is_suspect)
        for some in budget.pieces(len(boxes), 100 * work.PAYOFF):
            nodes = boxes[some, None] + self._corners
            np.maximum.at(raises, tuple(np.moveaxis(nodes, -1, 0)), self._box_raises(boxes[some]))
        return raises

    def _is_beside_concave_node(self) -> np.ndarray:
        """For each box, whether the table is above its chord along some axis at a corner."""
        is_concave = np.zeros(self._table.shape, bool)
        for axis, nodes in enumerate(self._axes):
            values = np.moveaxis(self._table, axis, -1)
            share = np.diff(nodes)[:-1] / (nodes[2:] - nodes[:-2])
            chord = values[..., :-2] + share * (values[..., 2:] - values[..., :-2])
            rounding = _ROUNDING * (1 + np.abs(chord))
            np.moveaxis(is_concave, axis, -1)[..., 1:-1] |= values[..., 1:-1] > chord + rounding
        for axis in range(len(self._axes)):
            along = np.moveaxis(is_concave, axis, 0)
            is_concave = np.moveaxis(along[:-1] | along[1:], 0, axis)
        return is_concave

    def _box_raises(self, boxes: np.ndarray) -> np.ndarray:
        """What must be added at the corners `(B, 2^d)` of `boxes (B, d)`."""
        dim = len(self._axes)
        middle = _MIDDLE[None, :dim]
        insets = np.abs(self._corners - _INSET[:dim])
        probes = np.r_[middle, insets, np.abs(self._corners - _QUARTER[:dim])]
        weights = self._weights(probes)
        values = self._at_corners(boxes)
        probed = self._at(boxes, probes)
        raises = np.zeros(values.shape)
        excess = (probed - values @ weights).max(1)
        is_short = excess > _ROUNDING * self._size(values)
        if self._diagonal is not None:
            folded = probed - values @ self._folded_weights(probes)
            curvature = folded.max(1).clip(0)
            # An excess that is large next to a corner comes from a jump, and not from a curve.
            is_smooth = folded[:, 1 : 1 + len(insets)].max(1) <= (
                1e-3 * curvature + _ROUNDING * self._size(values)
            )
            is_folded = is_short & is_smooth & (_UNSEEN * curvature < excess)
            is_folded &= self._diagonal[boxes[:, -2]] == boxes[:, -1]
            raises[is_folded] = _UNSEEN * curvature[is_folded, None]
            is_short &= ~is_folded
        if not is_short.any():
            return raises
        boxes, values, probed = boxes[is_short], values[is_short], probed[is_short]
        rounding = _PLANE_ROUNDING * np.abs(values).max(1)
        planes = self._planes(boxes, probes[: 1 + len(insets)], probed[:, : 1 + len(insets)])
        raised = planes.max(1)
        # At a concave kink each plane covers the box, and so does their mean. One that touches a
        # corner is taken to be a piece of the function, and not the tangent to a curve.
        are_covering = (probed[:, None] - planes @ weights).max(2) <= rounding[:, None]
        is_touching = np.abs((planes[:, 0] - values).min(1)) <= rounding
        is_kink = are_covering.all(1) & is_touching
        for plane in planes[:, 0], planes[:, 1:].mean(1):
            is_better = is_kink & ((plane - values).max(1) <= (raised - values).max(1))
            raised[is_better] = plane[is_better]
        raised = np.maximum(raised, values)
        missed = (probed - raised @ weights).max(1).clip(0)
        raises[is_short] = raised - values + (_UNSEEN * missed + rounding)[:, None]
        return raises

    def _planes(self, boxes: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The tangent planes `(B, P, 2^d)` at `places`, where the function has `values`."""
        planes = np.repeat(values[:, :, None], len(self._corners), axis=2)
        for axis, step in enumerate(_STEP * np.eye(len(self._axes))):
            forward = self._at(boxes, places + step) - values
            backward = values - self._at(boxes, places - step)
            # The smaller of the two does not span a jump.
            slopes = np.where(np.abs(forward) < np.abs(backward), forward, backward) / _STEP
            planes += slopes[:, :, None] * (self._corners[:, axis] - places[:, axis, None])
        return planes

    def _at(self, boxes: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The function `(B, P)` at `places (P, d)` of the unit cube, in each of `boxes`."""
        points = np.empty((len(boxes), *places.shape))
        for axis, nodes in enumerate(self._axes):
            cells = boxes[:, axis, None]
            points[:, :, axis] = nodes[cells] + places[:, axis] * np.diff(nodes)[cells]
        self.evaluations += math.prod(points.shape[:2])
        return self._function(points.reshape(-1, len(self._axes))).reshape(points.shape[:2])

    def _at_corners(self, boxes: np.ndarray) -> np.ndarray:
        shape = self._table.shape
        first = np.ravel_multi_index(tuple(boxes.T), shape)
        offsets = np.ravel_multi_index(tuple(self._corners.T), shape)
        return self._table.ravel()[first[:, None] + offsets]

    def _weights(self, places: np.ndarray) -> np.ndarray:
        """The weights `(2^d, P)` of the corners in the interpolant at `places (P, d)`."""
        return np.where(self._corners[:, None], places, 1 - places).prod(2)

    def _folded_weights(self, places: np.ndarray) -> np.ndarray:
        """The same if the last two axes are interpolated on the two triangles of their square."""
        factors = np.where(self._corners[:, None], places, 1 - places)
        is_on_diagonal = self._corners[:, -2, None] == self._corners[:, -1, None]
        off_diagonal = (factors[..., -2:].sum(2) - 1).clip(0)
        last = np.where(is_on_diagonal, factors[..., -2:].min(2), off_diagonal)
        return factors[..., :-2].prod(2) * last

    @staticmethod
    def _size(values: np.ndarray) -> np.ndarray:
        return 1 + np.abs(values).max(1)
