"""Backward Euler steps, and the bound of their error in space and time. `docs/time.md` has the proof."""
