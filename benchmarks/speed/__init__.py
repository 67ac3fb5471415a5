"""Time this package and stock BoTorch side by side."""
