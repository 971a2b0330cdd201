"""Trajectories in, training pairs out. Units are Å and fs throughout."""

from trajcast.data.dataset import make_dataset
from trajcast.data.frames import Frame
from trajcast.data.pair_files import read_pairs, write_pairs
from trajcast.data.pairs import Pair, PairSet
from trajcast.data.trajectory import read_frames

__all__ = ["Frame", "Pair", "PairSet", "make_dataset", "read_frames", "read_pairs", "write_pairs"]
