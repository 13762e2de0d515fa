"""Traffic at time 0 of a run, from which the kernels make their first state.

`measured` makes such a start from densities, `rebase` cuts one from the end of a run, and
`translate` adapts either to the layer that runs it. A start is a dict with the fields of the
kernels' `Start`, after any batch axes. The routing rule's memory is stored under the rule's name,
so that another rule starts without it.
"""
