"""Evidence that anyone can rerun. Run each part from the checkout, as `python -m benchmarks.X`."""
