"""OpenFOAM's case folders: their fields, and the face fluxes that a potential implies."""
