"""The numerical model: a graph of kernels over forms, with its curvature and sizes."""
