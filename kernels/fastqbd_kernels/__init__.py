"""The compiled kernels of fastqbd. They see arrays and numbers, never a model, and check no bounds."""
