"""What is solved: permeability, source and boundary data, and their integrals on a submesh."""
