"""A part of a run: what `TrafficLayer.step`, `until=` and `state=` all come down to.

`run` passes a state to the kernels and wraps the next one, `form` picks the shapes that they are
compiled for, `given` makes the table of given routes, and `released` reads the states that earlier
versions stored.
"""
