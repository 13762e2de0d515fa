"""What a `Result` can measure, one job to a module. Inside, time is in steps."""
