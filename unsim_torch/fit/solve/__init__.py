"""The one loop of every fit, the solvers that it runs, and its checkpoints."""
