"""The traffic between two parts of a run.

`records` has the types, `start` makes a `State` from measured traffic, `carry` makes the next one
from a finished part, and `speeds` lets the free-flow speed change in between.
"""
