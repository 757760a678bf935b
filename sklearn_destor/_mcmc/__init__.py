"""What the engines share: threads, the stopping rule and convergence diagnostics."""
