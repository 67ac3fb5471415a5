"""This package against BoTorch's own acquisition functions."""
