"""Traffic at time 0 of a run, which the kernels take for the continuation of a short history.

`measured` makes such a start from densities, `rebase` cuts one from the end of a run, and `lead`
turns either into that history. A start is a dict of tensors with two axes after the batch axes.
Counts are relative to what has left by time 0, and columns run up to time 0. A link here is
a lane group.

| name | shape | holds |
| --- | --- | --- |
| `entered`, `left` | (links, columns) | The cumulative counts at each step. |
| `known` | (1, 1) | The steps that they reach back. Earlier traffic was steady. |
| `flow` | (links, 1) | The most that flowed then (veh/s). The run's own diagram limits it too. |
| `order` | (links x columns, destinations) | `entered` by destination, or its last column. |
| `mix` | (links, destinations) | The shares of those who entered before `order` begins. |
| `waiting` | (pairs, any) | Cumulative demand at its last edges, which give each queue's order. |
| a rule's name | (rows, links) | Its memory, or NaN. |
| a limit's name | (links or nodes, steps) | Its last values (veh/s), which such a rule averages. |
"""
