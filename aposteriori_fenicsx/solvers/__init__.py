"""Solve a problem: the linear solver, Newton's method, and the criteria that stop them."""
