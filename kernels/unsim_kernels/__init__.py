"""Pure JAX kernels of the Link Transmission Model. Private to unsim-torch."""
