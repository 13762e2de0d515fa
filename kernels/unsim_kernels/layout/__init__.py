"""Where things lie in the arrays: links in slots, periods in steps, curves in the history."""
