"""`trajcast-export`, also `trajcast export`."""

import argparse
from pathlib import Path

from trajcast.export import export_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, help="checkpoint.pt, or state_dict_e3nn.pt")
    parser.add_argument("-o", "--output", type=Path, default="model.pt", help="default: model.pt")
    parser.add_argument(
        "--dtype", choices=["float32", "float64"], default="float32", help="default: float32"
    )
    parser.add_argument(
        "--portable", action="store_true", help="call no operator of ours: loads anywhere, but slow"
    )
    upstream = parser.add_argument_group("for a checkpoint of IBM/trajcast")
    upstream.add_argument("--config", type=Path, metavar="YAML", help="its config_e3nn.yaml")
    upstream.add_argument("--elements", nargs="+", metavar="El", help="in the model's order")
    upstream.add_argument(
        "--timestep", type=float, metavar="FS", help="the step it was trained for"
    )


def run(options: argparse.Namespace) -> None:
    export_model(
        options.checkpoint,
        options.output,
        dtype=options.dtype,
        portable=options.portable,
        config=options.config,
        elements=options.elements,
        timestep_fs=options.timestep,
    )
    print(f"Wrote {options.output}")
