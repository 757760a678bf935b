"""The checks that screening runs. Each looks at the data and yields findings."""
