"""One MPI rank that runs each deck it is sent in a fresh LAMMPS instance.

Starting MPI and loading libtorch cost far more than a test's few steps, so tests share ranks.
Between decks a rank sleeps on its socket.
"""

import os
import sys
from multiprocessing.connection import Client

import lammps


def run(folder):
    os.chdir(folder)
    instance = lammps.lammps(cmdargs=["-screen", "none", "-echo", "none", "-nocite"])
    try:
        instance.file("in.deck")
    except lammps.MPIAbortException as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(1)  # one rank's failure; mpiexec ends the others
    except Exception as error:  # LAMMPS raises the base class itself
        return str(error)
    finally:
        instance.close()
    return None


if __name__ == "__main__":
    with Client(sys.argv[1]) as connection:
        while folder := connection.recv():
            connection.send(run(folder))
    lammps.lammps(cmdargs=["-screen", "none", "-log", "none"]).finalize()
