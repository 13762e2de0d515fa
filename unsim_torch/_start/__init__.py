"""Traffic at time 0 of a run, from which the kernels make their first state.

`measured` makes such a start from densities, `rebase` cuts one from the end of a run, and
`translate` fits either to the layer at hand. A start is a dict with the fields of the kernels'
`Start`, after any batch axes. The memory goes by the name of its rule, so that another rule starts
without it.
"""
