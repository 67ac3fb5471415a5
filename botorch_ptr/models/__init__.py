"""The default model: fit it to runs, with its hyperparameters' uncertainty.

Hyperparameters are fitted on the CPU, to a few hundred runs at most, where small matrices are
fastest. The fitted model predicts on the device of its inputs.
"""
