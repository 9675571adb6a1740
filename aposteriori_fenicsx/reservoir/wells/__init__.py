"""Wells, which give the paper's sources q_c (Section 7.1).

The paper takes those as given. Here they follow from each well's limits, and so depend on the solution;
`estimators/assumptions.py` says what that means for the bound.

A *perforation* is one connection of a well to a cell. A well's unknowns are its bottom-hole pressure and the mixture in
its bore. They are solved for anew at every Newton iterate, so a well always keeps its tightest limit exactly. Every
rank does so for all wells, and nothing here is collective.
"""
