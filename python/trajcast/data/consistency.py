"""Velocities against displacements: the test that catches a wrong unit or timestep.

Frames that are close in time obey dx = dt (v + v') / 2 to a few percent. Frames that are a
vibration apart do not, but atoms still cannot outrun their speed, nor stay far behind it. The
correlation of v with v', which depends on no unit, tells which of the two tests applies.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import units

from trajcast.data.frames import Frame
from trajcast.errors import TrajCastError

_ATOMS_PER_VERDICT = 20_000
_FEWEST_ATOMS = 500
_CLOSE_CORRELATION = 0.6
# Bounds on the distance moved over speed times time, for frames that are far apart.
_SLOWEST, _FASTEST = 0.07, 1.3
_JUMP = 4.0
_KNOWN_FACTORS = {
    1e-3: "velocities in Å/ps (--units metal)",
    1e3: "velocities in Å/fs (--units real), or times in ps",
    units.fs: "velocities in ASE's unit (--units ase)",
}


@dataclass(frozen=True)
class _Motion:
    """Of one element."""

    correlation: float  # of v with v'
    slope: float  # of dx against dt (v + v') / 2
    reach: float  # RMS of dx over RMS of dt v


class MotionCheck:
    """Collects steps between frames, and judges them in batches, so a long file fails early."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._steps: list[np.ndarray] = []
        self._atoms = 0
        self._judged = False
        self._times_fs: list[float] = []
        self._interval_fs = 0.0

    @property
    def is_full(self) -> bool:
        return self._atoms >= _ATOMS_PER_VERDICT

    def add(self, start: Frame, end: Frame) -> None:
        """Note one step, after judging the batch before it if that is full."""
        if self.is_full:
            self.judge()
        self._interval_fs = end.time_fs - start.time_fs
        self._times_fs.append(end.time_fs)
        moved = end.positions - start.positions
        old, new = start.velocities * self._interval_fs, end.velocities * self._interval_fs
        products = [old * new, (old**2 + new**2) / 2, moved * (old + new) / 2, moved**2]
        self._steps.append(np.column_stack([start.numbers, *np.sum(products, axis=2)]))
        self._atoms += len(moved)

    def time_scale(self) -> float | None:
        """The factor by which the times should be longer, if frames are close enough to tell."""
        motion = self._smoothest()
        if motion is None or motion.correlation < _CLOSE_CORRELATION:
            return None
        # The trapezoid rule falls short on a curved path by this much, to leading order.
        return motion.slope / (1 + (1 - motion.correlation) / 6)

    def judge(self) -> None:
        """Raise if the steps since the last verdict contradict their velocities."""
        if jump := self._jump():
            raise TrajCastError(
                f"{jump}. Runs that were joined without step numbers belong in separate files; "
                "if this is one run, give --no-check"
            )
        if problem := self.problem():
            raise TrajCastError(
                f"{problem}. Check the units and the timestep (--units, --md-timestep, "
                "--frame-interval); if they are right, give --no-check"
            )
        self._steps, self._times_fs, self._atoms, self._judged = [], [], 0, True

    def problem(self) -> str | None:
        """What is wrong with the steps since the last verdict, if anything."""
        if not self._steps or (self._judged and self._atoms < _FEWEST_ATOMS):
            return None
        motion, factor = self._smoothest(), self.time_scale()
        if motion is None:
            return f"{self._path}: velocities are missing, as all are zero"
        if factor is not None:
            tolerance = 1.1 + 2 * (1 - motion.correlation)
            if not 1 / tolerance <= factor <= tolerance:
                return self._contradiction(factor, precise=True)
        elif not _SLOWEST <= motion.reach <= _FASTEST:
            return self._contradiction(motion.reach, precise=False)
        return None

    def _jump(self) -> str | None:
        """A step that is far longer than both the other steps and what any speed allows."""
        if len(self._steps) < 3:
            return None
        longest = np.sqrt([step[:, 4].max() for step in self._steps])
        fastest = np.sqrt(max(step[:, 2].max() for step in self._steps))
        if longest.max() <= _JUMP * max(fastest, np.median(longest)):
            return None
        return (
            f"{self._path}: an atom jumps by {longest.max():.2g} Å in the step to "
            f"{self._times_fs[longest.argmax()]:g} fs, which its velocity cannot explain"
        )

    def _smoothest(self) -> _Motion | None:
        """The element whose velocities change least; None if no atom has a velocity."""
        rows = np.concatenate(self._steps)
        motions = []
        for number in np.unique(rows[:, 0]):
            cross, square, along, moved = rows[rows[:, 0] == number, 1:].sum(axis=0)
            if square > 0:
                slope = 2 * along / max(square + cross, 1e-9 * square)
                motions.append(_Motion(cross / square, slope, np.sqrt(moved / square)))
        return max(motions, key=lambda motion: motion.correlation, default=None)

    def _contradiction(self, factor: float, *, precise: bool) -> str:
        causes = [
            cause
            for known, cause in _KNOWN_FACTORS.items()
            if (0.9 if precise else _SLOWEST) < factor / known < (1.1 if precise else _FASTEST)
        ]
        if precise and factor > 0:
            causes.append(f"frames {factor * self._interval_fs:.2g} fs apart")
        return (
            f"{self._path}: velocities and displacements disagree up to "
            f"{self._times_fs[-1]:g} fs: "
            f"atoms move {factor:.2g} times as far as their velocities say for frames "
            f"{self._interval_fs:g} fs apart"
        ) + (f". That would fit {', or '.join(causes)}" if causes else "")
