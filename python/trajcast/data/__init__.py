"""Trajectories in, training pairs out. Units are Å and fs throughout."""

from trajcast.data.pair_files import read_pairs, write_pairs
from trajcast.data.pairs import Pair, PairSet

__all__ = ["Pair", "PairSet", "read_pairs", "write_pairs"]
