"""Multi-point fluxes: the O-method, widened to cells with any number of faces at a vertex."""

from .stencil import discretise as discretise
from .stencil import no_flow_stencil as no_flow_stencil
