"""Measures the table in docs/performance.md. Run it on an otherwise idle machine."""

import argparse
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np
import torch
from trajcast.analysis.rollout import NS_A_DAY
from trajcast.example_files import copy_example
from trajcast.export.checkpoint import load_checkpoint
from trajcast.export.exporting import write_model
from trajcast.network.architecture import Architecture
from trajcast.network.operators import kernel_name

from benchmarks import baselines, scaling
from benchmarks.lammps_runs import Layout, Timing, time_forecast, time_reference

CORES, ROUNDS, GAIN_ROUNDS = 2, 3, 20
THREADS, RANKS, ONE_CORE = Layout(1, CORES), Layout(CORES, 1), Layout(1, 1)
MESSAGES = Layout(CORES, 1, teams=False)
LABELS = {
    ONE_CORE: "1 core",
    RANKS: "2 ranks",
    THREADS: "2 threads",
    MESSAGES: "2 ranks without a team",
}
LARGEST = (6, 5, 9)  # copies of the quartz cell


@dataclass(frozen=True)
class Row:
    measure: str
    value: float
    unit: str
    detail: str
    must: float | None = None
    goal: float | None = None
    lower_is_better: bool = False

    def __str__(self) -> str:
        cells = [self.measure, f"{self.value:.3g} {self.unit}", self.detail]
        cells += ["" if target is None else f"{target:g}" for target in (self.must, self.goal)]
        return "| " + " | ".join([*cells, self.verdict]) + " |"

    @property
    def verdict(self) -> str:
        if self.must is None:
            return ""
        met = self.value <= self.must if self.lower_is_better else self.value >= self.must
        return "met" if met else "MISSED"


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f} ms" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def paper_rows(work: Path, rate: float) -> Iterator[Row]:
    for name, cutoff, dt, must, goal, gflop in (
        ("quartz", 4.5, 30.0, 50, 100, 6),
        ("water", 6.0, 5.0, 80, 180, 16),
    ):
        pair, model = baselines.starting_pair(work / name), work / name / "paper.pt"
        checkpoint = baselines.untrained(pair, Architecture(preset="paper", cutoff=cutoff), dt)
        write_model(checkpoint, model, torch.float32, portable=False)
        plain = baselines.plain_step_seconds(checkpoint, pair)
        ours = time_forecast(work / name, model, THREADS, steps=15, repeats=5).seconds
        label = f"`paper`, {name}, {len(pair.numbers)} atoms"
        yield Row(
            f"{label}, against e3nn", plain / ours, "x", f"{ms(ours)}, {ms(plain)}", must, goal
        )
        yield Row(f"{label}, as SGEMM work", ours * rate / 1e9, "GFLOP", "", gflop, None, True)
    small, large = (
        time_forecast(work / "water", work / "water/paper.pt", THREADS, 1, (n, n, n), repeats=1)
        for n in (2, 4)
    )
    added = (large.peak_bytes - small.peak_bytes) / (large.atoms - small.atoms) / 1e3
    sizes = f"{small.atoms:,} to {large.atoms:,} atoms"
    yield Row("Memory for each added atom, `paper`, water", added, "kB", sizes, 30, 15, True)


def training_row(quartz: Path) -> Row:
    pair = baselines.starting_pair(quartz)
    checkpoint = baselines.untrained(pair, Architecture(cutoff=4.5), 30.0)
    ours, plain = (baselines.update_seconds(checkpoint, pair, plain) for plain in (False, True))
    return Row("Training update against e3nn", plain / ours, "x", f"{ms(ours)}, {ms(plain)}", 8, 20)


def time_sizes(quartz: Path) -> dict[Layout, list[Timing]]:
    """The runs take turns and the fastest counts, so that a slow spell spoils no ratio."""
    sizes = [((1, 1, 1), 100), ((2, 2, 2), 12), ((3, 3, 3), 4), (LARGEST, 1)]
    runs = defaultdict(list)
    for _, (copies, steps), layout in product(range(ROUNDS), sizes, LABELS):
        if layout == THREADS or copies != LARGEST:
            timing = time_forecast(quartz, quartz / "model.pt", layout, steps, copies)
            runs[layout, copies].append(timing)
    curves = defaultdict(list)
    for (layout, _), timings in runs.items():
        curves[layout].append(min(timings, key=lambda timing: timing.seconds))
    return curves


def shipped_rows(quartz: Path, curves: dict[Layout, list[Timing]]) -> Iterator[Row]:
    threads, ranks = curves[THREADS], curves[RANKS]
    ours = NS_A_DAY * 30 / min(threads[0].seconds, ranks[0].seconds)
    bks = NS_A_DAY / time_reference(quartz, RANKS, steps=1000).seconds
    yield Row(
        "Shipped quartz model against BKS", ours / bks, "x", f"{ours:.0f}, {bks:.0f} ns/day", 5, 15
    )
    small, large = (1e6 * timing.seconds / timing.atoms for timing in threads[2:4])
    label = "Time for each atom, 43,740 against 4,374"
    yield Row(label, large / small, "x", f"{large:.1f}, {small:.1f} µs", 1.15, 1.0, True)


def print_gains(quartz: Path) -> None:
    """Both cores are seldom fast at once, so this takes the median of many rounds' ratios."""
    seconds = defaultdict(list)
    for _, layout in product(range(GAIN_ROUNDS), LABELS):
        timing = time_forecast(quartz, quartz / "model.pt", layout, 4, (3, 3, 3))
        seconds[layout].append(timing.seconds)
    alone = np.array(seconds.pop(ONE_CORE))
    for layout, shared in seconds.items():
        low, gain, high = np.percentile(alone / shared, [25, 50, 75])
        detail = f"{ms(median(shared))}, {ms(median(alone))}; quartiles {low:.2f}, {high:.2f}"
        targets = (1.8, 1.95) if layout == RANKS else ()
        print(Row(f"{LABELS[layout]} against 1 core, 4,374 atoms", gain, "x", detail, *targets))


def print_estimates(quartz: Path, alone: Timing, shared: Timing) -> None:
    ghost_bytes = int(re.findall(r"exchanged (\d+) bytes for each ghost", shared.log)[-1])
    print(f"\nExchanged for each ghost and step: {ghost_bytes:,} bytes")
    shape = load_checkpoint(quartz / "checkpoint.pt").architecture
    for atoms in (43_740, 1_000_000):
        for ranks in (64, 1024):
            share = scaling.estimated_efficiency(
                atoms, ranks, alone.seconds / alone.atoms, ghost_bytes, shape.cutoff, shape.layers
            )
            print(
                f"Estimate, not measured: {atoms:,} atoms on {ranks:,} ranks, {share:.0%} efficient"
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--plot", type=Path, default="build/scaling.png", help="the file to write")
    parser.add_argument("--no-million", action="store_true", help="skip the run that needs 5 GB")
    options = parser.parse_args()
    torch.set_num_threads(CORES)
    rate = baselines.sgemm_rate()
    print(f"float32, {CORES} cores, {kernel_name()} kernel, SGEMM at {rate / 1e9:.0f} GFLOP/s\n")
    print("| Measure | Result | Ours, the other | Must reach | Goal | |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as name:
        work, quartz = Path(name), Path(name) / "quartz"
        for example in ("quartz", "water"):
            copy_example(example, work / example)
        for row in paper_rows(work, rate):
            print(row, flush=True)
        print(training_row(quartz), flush=True)
        curves = time_sizes(quartz)
        print(*shipped_rows(quartz, curves), sep="\n")
        print_gains(quartz)
        print_estimates(quartz, curves[ONE_CORE][2], curves[MESSAGES][2])
        if not options.no_million:
            run = time_forecast(quartz, quartz / "model.pt", THREADS, 2, (18, 18, 20), repeats=1)
            print(f"{run.atoms:,} atoms: {run.seconds:.1f} s a step, {run.peak_bytes / 1e9:.1f} GB")
            curves[THREADS].append(run)
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    scaling.plot_scaling({LABELS[layout]: curves[layout] for layout in LABELS}, options.plot)
    print(f"Wrote {options.plot}")


if __name__ == "__main__":
    main()
