"""The energy gain of bond vibrations, and its place in the loss."""

from dataclasses import replace

import numpy as np
import torch
from trajcast.data import Pair, PairSet
from trajcast.export.checkpoint import Checkpoint
from trajcast.network.architecture import Architecture
from trajcast.network.network import Network
from trajcast.training.batches import make_batch
from trajcast.training.bond_balance import bond_gains
from trajcast.training.config import Training
from trajcast.training.devices import Team
from trajcast.training.statistics import measure
from trajcast.training.trainer import Trainer


def dimers(amplitude=1.0):
    """Nine O2 molecules at evenly spread phases, too far apart to meet, and one lone Si."""
    phases = 2 * np.pi * np.arange(9) / 9

    def along_bonds(values):
        return np.vstack([np.outer(np.kron(values, [-0.5, 0.5]), [0.6, 0.8, 0]), np.zeros(3)])

    centres = np.outer(np.repeat(np.arange(10), 2)[:19], [0, 0, 5.0])
    old = centres + along_bonds(1.2 + 0.05 * np.cos(phases))
    new = centres + along_bonds(1.2 + 0.05 * amplitude * np.cos(phases + 1))
    velocities = along_bonds(-0.01 * np.sin(phases))
    new_velocities = along_bonds(-0.01 * amplitude * np.sin(phases + 1))
    numbers, cell = np.array([8] * 18 + [14]), 50 * np.eye(3)
    return Pair(numbers, old, velocities, new - old, new_velocities, cell, np.full(3, True))


def batch_of(pair):
    return make_batch([pair], ["O", "Si"], 2.0, torch.float64)


def test_a_larger_amplitude_is_a_gain_of_that_kind_of_bond_alone():
    gains = bond_gains(batch_of(dimers(1.1)).targets, batch_of(dimers()), elements=2)
    np.testing.assert_allclose(gains, [[0.21, 0.21], [0, 0], [0, 0], [0, 0]], atol=1e-9)


def test_balancing_leaves_less_gain_than_the_plain_loss():
    # Half the targets are noise that no input explains, so the best fit loses energy.
    steady = dimers()
    pairs = [steady, replace(steady, new_velocities=np.roll(steady.new_velocities, 2, axis=0))]
    architecture = Architecture(cutoff=2.0, channels=8, layers=1)
    scales, description = measure(PairSet(4.0, pairs), ["O", "Si"], architecture)
    torch.manual_seed(0)
    weights = Network(architecture, scales).state_dict()

    def gain_after_training(balance):
        settings = Training(updates=200, batch_size=2, balance_bonds=balance, dtype="float64")
        start = Checkpoint(architecture, scales, description, weights)
        trainer = Trainer(start, settings, pairs, Team(torch.device("cpu")))
        trainer.recipe.reverses_time = False
        while not trainer.finished:
            trainer.update()
        return bond_gains(trainer.predict([steady]).predicted, batch_of(steady), 2)[0, 1].item()

    plain = gain_after_training(False)
    assert plain < -0.05
    assert abs(gain_after_training(True)) < 0.3 * abs(plain)
