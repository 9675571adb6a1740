"""Use the estimates to do less work: stopping criteria, marking, and the loops around them."""
