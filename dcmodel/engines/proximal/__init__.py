"""The proximal engine: gradient and prox steps, with Newton jumps and working sets."""
