"""The optimisation loop that all fits share, with its solvers and checkpoints."""
