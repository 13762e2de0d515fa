"""What the readers share: text, tables, clocks and units."""
