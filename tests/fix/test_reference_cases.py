"""Upstream's checkpoints, through trajcast-export and LAMMPS, give upstream's answers."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from fix.harness import DUMP
from trajcast.cli import export_main

REFERENCE = Path(__file__).parents[1] / "reference"
CASES = sorted(folder.name for folder in REFERENCE.iterdir() if folder.is_dir())
TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("portable", [False, True], ids=["fused", "portable"])
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("case", CASES)
def test_one_step_matches_upstream(run, tmp_path, monkeypatch, case, dtype, portable, device):
    folder = REFERENCE / case
    facts = json.loads((folder / "case.json").read_text())
    command = [
        *("trajcast-export", folder / "state_dict_e3nn.pt", "-o", tmp_path / "model.pt"),
        *("--config", folder / "config_e3nn.yaml", "--elements", *facts["elements"]),
        *("--timestep", facts["timestep_fs"], "--dtype", dtype, *["--portable"] * portable),
    ]
    monkeypatch.setattr("sys.argv", [str(word) for word in command])
    assert not export_main()
    expected = np.loadtxt(folder / "expected.txt")
    for ranks in (1, 2, 4):
        run(
            None,
            f"units real\nboundary {facts['boundary']}\nread_data '{folder / 'start.data'}'",
            DUMP.format("start.dump"),
            f"fix 1 all trajcast model.pt {facts['timestep_fs']} device {device}",
            "run 1",
            ranks=ranks,
        )
        start, final = (np.loadtxt(tmp_path / f"{n}.dump", skiprows=9) for n in ("start", "final"))
        for actual, wanted in (
            (final[:, 1:4] - start[:, 1:4], expected[:, :3]),
            (final[:, 4:], expected[:, 3:]),
        ):
            error = np.abs(actual - wanted).max() / np.sqrt(np.mean(wanted**2))
            assert error < TOLERANCES[dtype], f"{ranks} ranks"
