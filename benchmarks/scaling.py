"""The plot of time against size, and an estimate for many ranks."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.lammps_runs import Timing

# Assumed, not measured: a rank's share of an InfiniBand node's bandwidth, and a message's latency.
BYTES_PER_SECOND, LATENCY_SECONDS = 1e9, 2e-6
NEIGHBOUR_RANKS, COLLECTIVES_PER_STEP = 26, 3
QUARTZ_ATOMS_PER_CUBIC_ANGSTROM = 0.0772


def estimated_efficiency(
    atoms: int, ranks: int, atom_seconds: float, ghost_bytes: int, cutoff: float, layers: int
) -> float:
    """Computing's share of a step, for cubic sub-domains of quartz and no overlap of the two."""
    owned = atoms / ranks
    side = (owned / QUARTZ_ATOMS_PER_CUBIC_ANGSTROM) ** (1 / 3)
    shell = 6 * side**2 * cutoff + 3 * math.pi * side * cutoff**2 + 4 / 3 * math.pi * cutoff**3
    transfer = shell * QUARTZ_ATOMS_PER_CUBIC_ANGSTROM * ghost_bytes / BYTES_PER_SECOND
    messages = (layers + 2) * NEIGHBOUR_RANKS + COLLECTIVES_PER_STEP * math.log2(ranks)
    return owned * atom_seconds / (owned * atom_seconds + transfer + messages * LATENCY_SECONDS)


def plot_scaling(curves: dict[str, list[Timing]], path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, timings in curves.items():
        microseconds = [1e6 * timing.seconds / timing.atoms for timing in timings]
        axes.semilogx([timing.atoms for timing in timings], microseconds, "o-", label=label)
    axes.set(xlabel="Atoms of quartz", ylabel="µs for each atom and step", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
