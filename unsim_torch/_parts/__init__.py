"""A part of a run, which is what `TrafficLayer.step`, `until=` and `state=` all simulate.

`run` passes a state to the kernels and wraps the next one, `form` picks the shapes that they are
compiled for, `given` makes the table of given routes, and `released` reads the states that earlier
versions stored.
"""
