"""The rock: how its pores swell with pressure, and its relative permeabilities and capillary pressures."""
