"""The energy that a forecast adds to bond vibrations.

A stiff bond trades energy with other motions so slowly that a gain of 1e-4 a step, far too small
for the loss to notice, heats it without limit. `balance_bonds` adds the gains to the loss.
"""

import torch
from torch import Tensor

from trajcast.network.graph import Graph
from trajcast.network.products import receivers_of
from trajcast.training.batches import Batch


def _nearest_edges(graph: Graph) -> tuple[Tensor, Tensor]:
    """The atoms that have a neighbour, and the edge to the nearest."""
    receivers = receivers_of(graph.offsets, len(graph.senders))
    lengths = graph.vectors.norm(dim=1)
    shortest = lengths.new_zeros(len(graph.species))
    shortest.scatter_reduce_(0, receivers, lengths, "amin", include_self=False)
    edges = (lengths == shortest[receivers]).nonzero()[:, 0]
    return receivers[edges], edges


def bond_gains(predicted: Tensor, batch: Batch, elements: int) -> Tensor:
    """[elements², 2]: the relative excess in the variance of bond length, and in that of its rate.

    A bond joins an atom to its nearest neighbour, and its kind is their pair of elements.
    """
    graph = batch.graph
    receivers, edges = _nearest_edges(graph)
    senders = graph.senders[edges].long()
    kinds = (graph.species[receivers] * elements + graph.species[senders]).long()

    def length_and_rate(step: Tensor) -> Tensor:
        moves, velocities = (step[senders] - step[receivers]).unbind(1)
        bonds = graph.vectors[edges] + moves
        lengths = bonds.norm(dim=1)
        return torch.stack([lengths, (bonds * velocities).sum(1) / lengths], dim=1)

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(elements**2, 2).index_add(0, kinds, values)

    true, forecast = length_and_rate(batch.targets), length_and_rate(predicted)
    counts = sums(torch.ones_like(true))
    means = (sums(true) / counts)[kinds]
    variances = sums((true - means).square())
    excess = sums((forecast - means).square() - (true - means).square())
    # The variance of a few bonds is too uncertain to divide by.
    return torch.where(counts >= 8, excess / variances.clamp(min=1e-20), 0.0)
