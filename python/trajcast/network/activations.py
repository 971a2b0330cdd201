"""Activation functions by name, with e3nn's normalisation."""

from collections.abc import Callable
from functools import cache

import torch
from e3nn.math import normalize2mom

ACTIVATIONS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "silu": torch.nn.functional.silu,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "gelu": torch.nn.functional.gelu,
    "relu": torch.relu,
    "identity": torch.clone,
}


@cache
def unit_gain(name: str) -> float:
    """The factor that gives a unit second moment. e3nn samples it, so only its value will do."""
    normalised = normalize2mom(ACTIVATIONS[name])
    return 1.0 if normalised._is_id else float(normalised.cst)
