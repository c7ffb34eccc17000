"""The conic engine: few long steps, each a convex subproblem."""
