"""Where the compiled parts are. LAMMPS imports this at each start, so it imports no torch."""

from pathlib import Path

PACKAGE_DIRECTORY = Path(__file__).resolve().parent
LIBRARY_DIRECTORY = PACKAGE_DIRECTORY / "lib"


def plugin_directory() -> str:
    """The folder to put on LAMMPS_PLUGIN_PATH."""
    return str(LIBRARY_DIRECTORY)
