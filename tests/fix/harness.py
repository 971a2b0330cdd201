"""Runs decks in real LAMMPS, on any number of ranks, under a time-out."""

import os
import re
import signal
import socket
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from forecast.toy_models import MASSES, toy

TIMEOUT = 120  # seconds
PROGRAMS = Path(sysconfig.get_path("scripts"))
LMP = str(PROGRAMS / "lmp")
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    # Tests start more ranks than there may be cores, and MPICH's ranks spin while they wait.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
}
DUMP = "write_dump all custom {} id xu yu zu vx vy vz modify sort id format float %.17g"


def start(command, folder=None, environment=None, **streams):
    """A variable that `environment` sets to None is removed."""
    variables = {**os.environ, **ENVIRONMENT, **(environment or {})}
    variables = {name: value for name, value in variables.items() if value is not None}
    return subprocess.Popen(
        command, cwd=folder, env=variables, text=True, start_new_session=True, **streams
    )


def mpiexec(ranks):
    return [str(PROGRAMS / "mpiexec"), "-n", str(ranks)]


def launch(command, folder, environment=None):
    """The exit code and the output of a program."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with start(command, folder, environment, **pipes) as process:
        try:
            output = process.communicate(timeout=TIMEOUT)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            raise
    return process.returncode, output


class Ranks:
    """Processes that run one deck after another."""

    def __init__(self, count, environment):
        with TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
            address = f"{folder}/socket"
            listener.bind(address)
            listener.listen(count)
            listener.settimeout(TIMEOUT)
            server = [sys.executable, str(Path(__file__).with_name("rank_server.py")), address]
            self.process = start(mpiexec(count) + server, None, environment)
            self.connections = [Connection(listener.accept()[0].detach()) for _ in range(count)]

    def run(self, folder):
        """Each rank's error, or None."""
        for connection in self.connections:
            connection.send(str(folder))
        errors = []
        for connection in self.connections:
            assert connection.poll(TIMEOUT), "a rank hangs"
            errors.append(connection.recv())
        return errors

    def close(self):
        for connection in self.connections:
            connection.send(None)
        assert self.process.wait(TIMEOUT) == 0

    def kill(self):
        self.process.terminate()
        self.process.wait(TIMEOUT)


@dataclass
class Outcome:
    folder: Path
    log: str
    error: str | None

    def state(self, like, name="final.dump", femtosecond=1.0):
        table = np.loadtxt(self.folder / name, skiprows=9, ndmin=2)
        return like.but(positions=table[:, 1:4], velocities=table[:, 4:7] * femtosecond)

    @property
    def thermo(self):
        """Columns by their heading, over all runs."""
        tables = re.findall(r"^ +(Step .*)\n((?:.*\n)*?)Loop time", self.log, re.MULTILINE)
        rows = [row for _, table in tables for row in table.splitlines() if row.startswith(" ")]
        return dict(zip(tables[0][0].split(), np.loadtxt(rows, ndmin=2).T, strict=True))

    @property
    def warnings(self):
        return re.findall(r"WARNING: fix trajcast: (.*)", self.log)


def fix(model="gossip", rest="", group="all"):
    return f"fix 1 {group} trajcast {toy(model)} 10.0 {rest}"


def thermo(columns, every=1):
    return f"thermo_style custom step {columns}\nthermo_modify format float %.15g\nthermo {every}"


def write_system(
    path, system, *, style="atomic", masses=None, types=None, ids=None, bonds=(), femtosecond=1.0
):
    """A data file. By default the types are Si, O and H: not the order of the toy models."""
    order = ["Si", "O", "H"]
    masses = masses or [MASSES[symbol] for symbol in order]
    types = types or [order.index(symbol) + 1 for symbol in system.symbols]
    ids = ids or range(1, len(types) + 1)
    (a, _, _), (xy, b, _), (xz, yz, c) = system.cell
    lines = ["test system", "", f"{len(types)} atoms", f"{len(masses)} atom types"]
    lines += [f"{len(bonds)} bonds", "1 bond types"] if bonds else []
    lines += [f"0 {a} xlo xhi", f"0 {b} ylo yhi", f"0 {c} zlo zhi"]
    lines += [f"{xy} {xz} {yz} xy xz yz"] if xy or xz or yz else []
    lines += ["", "Masses", "", *(f"{kind} {mass}" for kind, mass in enumerate(masses, 1))]
    columns = {"atomic": "{}", "charge": "{} 0.0", "full": "1 {} 0.0"}[style]
    lines += ["", "Atoms", ""]
    for atom, kind, (x, y, z) in zip(ids, types, system.positions, strict=True):
        lines.append(f"{atom} {columns.format(kind)} {x} {y} {z}")
    lines += ["", "Velocities", ""]
    for atom, (x, y, z) in zip(ids, system.velocities / femtosecond, strict=True):
        lines.append(f"{atom} {x} {y} {z}")
    if bonds:
        lines += ["", "Bonds", "", *(f"{n} 1 {i} {j}" for n, (i, j) in enumerate(bonds, 1))]
    path.write_text("\n".join(lines) + "\n")


def write_deck(folder, system, *commands, before="", units="real", **data):
    """With a system, the deck starts by reading it. It ends by writing final.dump."""
    head = [before]
    if system is not None:
        femtosecond = 1e-3 if units == "metal" else 1.0
        write_system(folder / "system.data", system, femtosecond=femtosecond, **data)
        boundary = " ".join("p" if periodic else "f" for periodic in system.periodic)
        style = data.get("style", "atomic")
        head = [f"units {units}", f"atom_style {style}", f"boundary {boundary}", before]
        head.append("read_data system.data")
    (folder / "in.deck").write_text("\n".join([*head, *commands, DUMP.format("final.dump"), ""]))
