"""Simulators for other processes. They import nothing heavy."""

import os
import signal
import time


def simulate(run):
    return {"sag": run["load"] / run["width"], "mass": run["width"], "pid": os.getpid()}


def die_once(folder, run):
    try:
        with (folder / "killed").open("x") as file:
            file.write(str(os.getpid()))
    except FileExistsError:
        return simulate(run)
    os.kill(os.getpid(), signal.SIGTERM)


def wait_for_others(folder, count, run):
    """Ends once `count` processes are in it at the same time, or after two minutes."""
    (folder / f"{os.getpid()}.pid").touch()
    end = time.monotonic() + 120
    while len(list(folder.glob("*.pid"))) < count and time.monotonic() < end:
        time.sleep(0.05)
    return simulate(run)


def hang_after(folder, count, run):
    """The first runs finish. Later ones say that they have started, and never do."""
    if len(list(folder.glob("*.run"))) >= count:
        (folder / "hanging").touch()
        time.sleep(120)
    (folder / f"{time.monotonic_ns()}.run").touch()
    return simulate(run)


def die(run):
    os._exit(1)


def command_line(arguments, started):
    from botorch_ptr.cli import main

    signal.signal(signal.SIGINT, signal.default_int_handler)
    started.set()
    main(arguments)
