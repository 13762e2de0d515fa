"""Dynamic user equilibrium: the shares of a whole run, as a fixed point of loading and response.

`times` finds the travel times that drivers experienced, `response` moves the shares towards cheaper
routes, `implicit` differentiates the fixed point, and `tasks` holds the entry points. The caller
runs the loop over iterations.
"""
