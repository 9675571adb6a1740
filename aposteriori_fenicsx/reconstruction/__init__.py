"""From face fluxes to a flux in H(div), and from cell pressures to a potential in H¹."""
