"""Score designs. Picking among them is the job of `optim`."""
