"""From one feature's cells to draws of its parameters, and from those to the copula."""
