"""Arithmetic on named values. The text is parsed and walked, and never executed."""
