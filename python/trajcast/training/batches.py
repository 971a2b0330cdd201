"""Pairs as the network reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from ase.data import atomic_masses, atomic_numbers, chemical_symbols
from numpy.typing import NDArray
from torch import Tensor

from trajcast.data import Pair
from trajcast.errors import TrajCastError
from trajcast.network.graph import Graph, System, build_graph

_ATOMS_AT_ONCE = 2000


@dataclass(frozen=True)
class Batch:
    """Systems side by side, each in the frame of its centre of mass, as the forecaster sees it."""

    graph: Graph
    targets: Tensor  # [atoms, 2, 3]: displacement in Å, new velocity in Å/fs
    positions: Tensor  # [atoms, 3]
    masses: Tensor  # [atoms, 1]
    systems: Tensor  # [atoms], the system of each atom
    isolated: Tensor  # [systems], whether it has no periodic boundary
    any_isolated: bool

    def to(self, device: torch.device | str) -> Self:
        moved = {name: x.to(device) for name, x in vars(self).items() if hasattr(x, "to")}
        return replace(self, **moved)


def reversed_in_time(pair: Pair) -> Pair:
    """The same piece of trajectory, run backwards."""
    return replace(
        pair,
        positions=pair.positions + pair.displacements,
        velocities=-pair.new_velocities,
        displacements=-pair.displacements,
        new_velocities=-pair.velocities,
    )


def at_rest(pair: Pair) -> Pair:
    """The pair with the motion of its centre of mass removed."""
    shares = atomic_masses[pair.numbers] / atomic_masses[pair.numbers].sum()
    return replace(
        pair,
        velocities=pair.velocities - shares @ pair.velocities,
        displacements=pair.displacements - shares @ pair.displacements,
        new_velocities=pair.new_velocities - shares @ pair.new_velocities,
    )


def species_of(pair: Pair, elements: list[str]) -> NDArray[np.int64]:
    lookup = np.full(len(chemical_symbols), -1)
    lookup[[atomic_numbers[element] for element in elements]] = range(len(elements))
    species = lookup[pair.numbers]
    if species.min() < 0:
        raise TrajCastError(
            f"the pairs hold {chemical_symbols[pair.numbers[species.argmin()]]}, but the model "
            f"knows only {', '.join(elements)}; train a model on data with every element"
        )
    return species


def as_system(pair: Pair, elements: list[str]) -> System:
    return System(species_of(pair, elements), pair.positions, pair.velocities, pair.cell, pair.pbc)


def make_batch(pairs: list[Pair], elements: list[str], cutoff: float, dtype: torch.dtype) -> Batch:
    pairs = [at_rest(pair) for pair in pairs]
    isolated = [not pair.pbc.any() for pair in pairs]

    def joined(arrays: list[NDArray]) -> Tensor:
        return torch.from_numpy(np.concatenate(arrays)).to(dtype)

    return Batch(
        graph=build_graph([as_system(pair, elements) for pair in pairs], cutoff, dtype),
        targets=joined([np.stack([p.displacements, p.new_velocities], axis=1) for p in pairs]),
        positions=joined([pair.positions - pair.positions.mean(0) for pair in pairs]),
        masses=joined([atomic_masses[pair.numbers, None] for pair in pairs]),
        systems=torch.from_numpy(np.repeat(range(len(pairs)), [len(p.numbers) for p in pairs])),
        isolated=torch.tensor(isolated),
        any_isolated=any(isolated),
    )


def in_batches(
    pairs: list[Pair], elements: list[str], cutoff: float, dtype: torch.dtype
) -> Iterator[Batch]:
    """All the pairs in order, some thousand atoms at a time."""
    size = max(1, _ATOMS_AT_ONCE // max(len(pair.numbers) for pair in pairs))
    for first in range(0, len(pairs), size):
        yield make_batch(pairs[first : first + size], elements, cutoff, dtype)
