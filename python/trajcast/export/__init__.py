"""Checkpoints in, model.pt out."""

from trajcast.export.archive import read_description
from trajcast.export.description import ModelDescription
from trajcast.export.exporting import export_model

__all__ = ["ModelDescription", "export_model", "read_description"]
