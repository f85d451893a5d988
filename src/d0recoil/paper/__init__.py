"""The studies of the paper, on simulations in which the truth is known."""
