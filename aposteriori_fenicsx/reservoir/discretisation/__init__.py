"""Backward Euler and phase-upwinded finite volumes on polytopes (the paper's Section 7.5).

`fine_grid` connects the model's cells into a `network`. `time_step` has the equations of one step on a network, and
`fluxes` the flows through its connections, which the code also calls *links*.
"""
