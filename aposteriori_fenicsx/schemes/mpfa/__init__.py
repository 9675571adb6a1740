"""The multi-point flux approximation (MPFA): the O-method, widened to cells with any number of faces at a vertex.

`regions` cuts the faces into parts around the vertices, `gradients` fits a linear pressure in each corner of a cell,
`local_systems` makes the flux continuous, which leaves it as a sum over cell pressures, and `stencil` assembles those.
"""

from .stencil import discretise as discretise
from .stencil import no_flow_stencil as no_flow_stencil
