"""Means, variances, covariances and draws of f on designs × environment points. Knows no spec."""
