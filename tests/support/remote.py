"""Simulators for other processes. They import nothing heavy."""

import os
import signal


def simulate(run):
    return {"sag": run["load"] / run["width"], "mass": run["width"], "pid": os.getpid()}


def die_once(folder, run):
    try:
        with (folder / "killed").open("x") as file:
            file.write(str(os.getpid()))
    except FileExistsError:
        return simulate(run)
    os.kill(os.getpid(), signal.SIGTERM)
