"""Exact Gaussian solvers on plain arrays, and the PyTensor op that wraps them."""
