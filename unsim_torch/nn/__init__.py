"""Modules that produce inputs of the traffic layer."""
