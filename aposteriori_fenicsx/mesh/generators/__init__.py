"""The kinds of generated mesh, each built whole on one rank."""
