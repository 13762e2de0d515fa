"""Slow, plain oracles, written from the equations. They share no code with the kernels."""
