"""The paper's test problems, each with its true PTR measure and its GP."""

from botorch_ptr.test_functions.base import PTRProblem
from botorch_ptr.test_functions.infection import InfectionControl
from botorch_ptr.test_functions.newsvendor import Newsvendor
from botorch_ptr.test_functions.synthetic import (
    GoldsteinPrice,
    GPDraw,
    Himmelblau,
    McCormick,
    Rosenbrock,
)

__all__ = [
    "GPDraw",
    "GoldsteinPrice",
    "Himmelblau",
    "InfectionControl",
    "McCormick",
    "Newsvendor",
    "PTRProblem",
    "Rosenbrock",
]
