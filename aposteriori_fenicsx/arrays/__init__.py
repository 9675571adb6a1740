"""Array types and the compiled primitives that everything else is written in."""
