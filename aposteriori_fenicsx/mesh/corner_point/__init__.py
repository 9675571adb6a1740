"""Corner-point grids: hexahedra whose corners slide along straight pillars."""
