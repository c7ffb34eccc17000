"""Linear maps, and the values, derivatives and proxes of atoms. Nothing here imports CVXPY."""
