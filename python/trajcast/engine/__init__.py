"""Reference MD: a user's LAMMPS deck, driven from Python in Å and fs."""

from trajcast.engine.library import quote, start_lammps
from trajcast.engine.simulation import Simulation

__all__ = ["Simulation", "quote", "start_lammps"]
