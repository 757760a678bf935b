"""Posterior draws, and the answers computed from them."""
