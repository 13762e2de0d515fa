"""Pure JAX kernels of the Link Transmission Model. Private to unsim-torch.

`model` holds the equations, `layout` the arrays that they work on, and `sweep` the scan over time
with its reverse. `simulate` joins them. docs/architecture.md is the guide.
"""
