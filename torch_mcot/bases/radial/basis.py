"""Bounded, localised test functions that follow a law."""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks, memory
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.bases.base import require_basis
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.bases.radial import integrals, placement
from torch_mcot.bases.radial.multiquadrics import Multiquadrics
from torch_mcot.bases.radial.splines import Splines
from torch_mcot.marginals.base import Marginal, warn_if_inaccurate
from torch_mcot.marginals.inputs import as_law

# Of the largest mean, for an allowance that is many times the likely error. Less would warn of
# every law that has only draws, whose noise moves a cost less than the choice of functions does.
_WORTH_A_WARNING = 1e-2
_ACROSS_A_LAW = 6.0  # The standard deviations that the functions of a Gaussian are spread over.


class Radial(Versioned, CompiledBasis):
    """`num_functions` bounded test functions, placed where `marginal` has its mass.

    On the line they are cubic splines with knots at quantiles. In more dimensions they are inverse
    multiquadrics `(1 + |x - center|^2 / width^2)^(-1/2)`, each about as wide as the gaps between
    the centers near it. The same law and number always give the same functions.

    Attributes:
        functions: The splines or the multiquadrics, as a basis that knows no law.

    Raises:
        ValueError: The law has no more distinct points than `num_functions`.
    """

    is_bounded = True
    _format = declared.RADIAL_MODULE
    # A law, the definition of the functions at the time, and what was integrated for them.
    _known: tuple[Marginal, Tensor, integrals.Statistics] | None = None

    @built_on_cpu
    def __init__(self, marginal: Any, num_functions: int) -> None:
        law = as_law(marginal)
        size = checks.whole_number("num_functions", num_functions)
        memory.require(8 * size**2, f"The N x N matrices of {size:,} test functions", "Use fewer.")
        super().__init__(law.dim, size)
        self.marginal = law
        self.functions: Splines | Multiquadrics = (
            Splines.on_knots(placement.knots(law, size))
            if law.dim == 1
            else Multiquadrics(*placement.centers_and_widths(law, size))
        )

    @property
    def kernels(self) -> ModuleType:  # type: ignore[override]
        """Those of `functions`."""
        return self.functions.kernels

    def _tables(self) -> tuple:
        return self.functions._tables()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_known"}

    def forward(self, points: Tensor) -> Tensor:
        """Points `(..., d)` to values `(..., N)`."""
        return self.functions.forward(points)

    def length_scales(self, points: Tensor) -> Tensor:
        """The lengths `(..., d)` over which the law changes near `points (..., d)`.

        They are the widths of the functions there, scaled to be about the standard deviation where
        the law has only one length.
        """
        widths = self.functions.widths_near(points.detach().reshape(-1, self.dim))
        return widths.view(points.shape) * self.num_functions ** (1 / self.dim) / _ACROSS_A_LAW

    def means_with_errors(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        """The means `(N,)` under `marginal`, and differences `(E, N)` from other estimates of them.

        `(errors @ coefficients).abs().max()` allows for the error of `means @ coefficients`. The
        differences are zero where the means are exact. It never warns.
        """
        means, errors = self._statistics(marginal).estimate
        return means.clone(), errors.clone()

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        if not self.has_kernels:  # A subclass or a hook has changed the functions.
            return super().statistics(marginal)
        estimate, norms = self._statistics(marginal)
        if estimate.relative_error > _WORTH_A_WARNING:
            warn_if_inaccurate(estimate.relative_error)
        return estimate.means.clone(), norms.clone()

    @built_on_cpu
    def _statistics(self, marginal: Marginal) -> integrals.Statistics:
        """They are kept until the law is another, or a `state_dict` has changed the functions."""
        require_basis(self, marginal)
        buffers = [each.detach().cpu() for each in self.functions.buffers()]
        definition = torch.cat([each.flatten() for each in buffers])
        known = self._known
        if known is None or known[0] is not marginal or not known[1].equal(definition):
            found = integrals.statistics(type(self.functions)(*buffers), marginal)
            self._known = known = marginal, definition, found
        return known[2]
