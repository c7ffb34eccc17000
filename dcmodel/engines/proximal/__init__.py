"""The proximal engine: gradient and prox steps, with Newton steps and working sets."""
