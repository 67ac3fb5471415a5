"""The experiments of Iwazaki, Inatsu and Takeuchi (2020)."""
