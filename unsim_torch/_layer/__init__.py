"""The workings of `TrafficLayer`: its plan, inputs, checks, parameters and checkpoints."""
