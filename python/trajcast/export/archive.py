"""Writes and reads model.pt. docs/formats.md gives the layout."""

import dataclasses
import json
import warnings
from pathlib import Path

import torch

from trajcast.export.description import ModelDescription

FORMAT_VERSION = 1
FORMAT_RECORD = "trajcast_format"


def write_archive(stages: torch.nn.Module, description: ModelDescription, path: Path) -> None:
    """Script a module that has the stage methods, and save it with its description."""
    facts = dataclasses.asdict(description)
    facts["test_errors"] = json.dumps(facts["test_errors"])
    for name, value in facts.items():
        if isinstance(value, list) and name != "elements":
            value = torch.jit.Attribute([float(number) for number in value], list[float])
        setattr(stages, name, value)
    partial = path.with_name(path.name + ".partial")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript's deprecation is no concern of the user's
        scripted = torch.jit.script(stages)
        torch.jit.save(scripted, str(partial), _extra_files={FORMAT_RECORD: str(FORMAT_VERSION)})
    partial.replace(path)
