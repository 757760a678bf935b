"""What a fit leaves, whichever engine made it, and the answers that come from that."""
