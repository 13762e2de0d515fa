"""What every other part uses: errors, records, the time step, files and the turn graph."""
