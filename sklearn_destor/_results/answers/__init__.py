"""From a posterior to what the user asks: figures, subgroups and tables."""
