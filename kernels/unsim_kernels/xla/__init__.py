"""Plain operations in the forms that XLA compiles well for a CPU. No traffic is in here."""
