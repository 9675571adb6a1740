"""A transient problem as a sum of steady ones, each times a function of time, and bounds of what that leaves out."""
