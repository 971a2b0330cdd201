"""`trajcast train`."""

import argparse
from pathlib import Path

from trajcast.training import train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        type=Path,
        help="the YAML file, such as the one that `trajcast sample` writes; "
        "give it again to resume a run that was stopped",
    )


def run(options: argparse.Namespace) -> None:
    train(options.config)
