"""`python -m botorch_ptr`."""

from botorch_ptr.cli import main

main(prog_name="botorch-ptr")
