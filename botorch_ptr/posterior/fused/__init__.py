"""The fused back end: RBF and Matérn kernels on a CPU, in compiled loops without gradients."""
