"""Chooses how finely to tabulate the paper's MLPs."""

import torch

from trajcast.errors import TrajCastError
from trajcast.network.functions import TabulatedFunction
from trajcast.network.network import Network
from trajcast.network.products import spline_terms

# A table's largest error over the function's size at that point, or its median size if larger.
TOLERANCES = {torch.float32: 1e-4, torch.float64: 2e-8}
_INTERVALS = [size * 2**power for power in range(10) for size in (16, 24)]
_PROBES = 509
_CLOSEST_ATOMS = 0.4  # Å


@torch.no_grad()
def refine_tables(network: Network, tolerance: float) -> None:
    """Gives each table the fewest intervals that meet the tolerance: small ones stay in cache."""
    _refine(network.embedding, 0.0, tolerance)
    for layer in network.each_layer():
        _refine(layer.radial, min(_CLOSEST_ATOMS, layer.radial.extent / 2), tolerance)
        if layer.speed is not None:
            _refine(layer.speed, 0.0, tolerance)


def _refine(function: TabulatedFunction, start: float, tolerance: float) -> None:
    if not function.approximate:
        return
    x = torch.linspace(start, function.extent, _PROBES, dtype=torch.float64)
    exact, weights = function.hidden(x), function.output_weights().transpose(0, 1).flatten(1)
    sizes = (exact @ weights).square().mean(2, keepdim=True).sqrt()
    allowed = tolerance * sizes.clamp(min=sizes.median())
    for intervals in _INTERVALS:
        function.intervals = intervals
        points = function.control_points()
        rows, shares = spline_terms(x, torch.zeros(_PROBES), points.shape[1], function.extent)
        if (((points[:, rows] * shares).sum(2) - exact) @ weights).abs().le(allowed).all():
            return
    raise TrajCastError(
        f"an MLP is too rough to tabulate within {tolerance:g} in {_INTERVALS[-1]} intervals; "
        "export it as float32, or train with a smooth activation such as silu"
    )
