"""The two inner loops of the paper's adaptive algorithm (Section 7), which solve the equations of one time step.

`newton` is the linearization loop (Section 7.6, index k), `linear` the algebraic solver loop (Section 7.7, index i),
and `stopping` has the tests that end both.
"""
