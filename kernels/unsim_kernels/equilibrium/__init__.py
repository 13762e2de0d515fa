"""Dynamic user equilibrium: the shares of a whole run, as a fixed point of loading and response.

`times` finds what each driver experienced, `response` moves the shares towards better routes,
`implicit` differentiates the fixed point, and `tasks` holds the entry points. The loop that repeats
an iteration is the caller's.
"""
