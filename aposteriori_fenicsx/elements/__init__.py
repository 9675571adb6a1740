"""The UFL forms, and the matrices of each polytope that are condensed from them."""
