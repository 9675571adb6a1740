"""The exact solution for a well in the unit square, or a vertical one through the unit cube, by images.

The pressure is 0 at x = 0, and the other sides are walls. K is diagonal and constant. The rate is 1.
"""

import numpy as np
from scipy.stats import qmc

import aposteriori_fenicsx as ap

ONE_OUTLET = [ap.Boundary(group="xmin", pressure=0.0)]


def well_problem(d, at, radius, permeability=(1.0, 1.0), **others):
    ends = {"at": at} if d == 2 else {"at": (*at, 0.0), "to": (*at, 1.0)}
    well = ap.Well(name="well", radius=radius, rate=1.0, **ends)
    diagonal = [*permeability, 1.0][:d]
    return ap.Darcy(permeability=diagonal, boundaries=ONE_OUTLET, wells=[well], **others)


def point_source_pressure(x, y, at, permeability=(1.0, 1.0)):
    """Each term is that of a strip, whose images in x are summed in a tangent. The sum is over the images in y."""
    ratio = np.sqrt(permeability[0] / permeability[1])
    pressure = 0.0
    for shift in range(-24, 25, 2):
        for image in (shift + at[1], shift - at[1]):
            height = 1j * ratio * (y - image)
            quotient = np.tan(np.pi * (x - at[0] + height) / 4) / np.tan(np.pi * (x + at[0] + height) / 4)
            pressure = pressure - np.log(np.abs(quotient))
    return pressure / (2 * np.pi * np.sqrt(np.prod(permeability)))


def mean_pressure_in_well(at, radius, permeability=(1.0, 1.0)):
    """It is also the energy of the flow. The disc must be inside, and small if K is anisotropic.

    An ellipse with the half-axes a and b has the mean logarithmic distance log((a + b)/2) - 1/4 from itself.
    """
    step = 1e-7
    regular = np.mean([point_source_pressure(at[0] + sign * step, at[1], at, permeability) for sign in (-1, 1)])
    mean_axis = radius * (1 + np.sqrt(permeability[0] / permeability[1])) / 2
    return regular + (np.log(step / mean_axis) + 0.25) / (2 * np.pi * np.sqrt(np.prod(permeability)))


def true_error(bound, at, radius, permeability=(1.0, 1.0)):
    """By ‖u - u_h‖² = ‖u‖² - 2 (p, div u_h) + ‖u_h‖², to about 10⁻⁴ of ‖u‖². On one rank."""
    solution = bound.solution.on_simplices or bound.solution
    mesh, d = solution.mesh, solution.mesh.dimension
    divergences = (mesh.faces.divergence(solution.face_flux) / mesh.volumes)[mesh.simplex_cells]
    simplices = np.flatnonzero(np.abs(divergences) * mesh.submesh.volumes > 1e-6)
    barycentric = np.diff(np.sort(qmc.Sobol(d, seed=0).random(2048), axis=1), prepend=0.0, append=1.0, axis=1)
    corners = mesh.submesh.points[mesh.submesh.simplices[simplices]]
    shadows, copies = np.unique(corners[:, :, :2], axis=0, return_inverse=True)
    x, y = (barycentric @ shadows).T
    squares = ((x - at[0]) ** 2 + (y - at[1]) ** 2) / radius**2
    inside = np.where(squares < 1, np.log(squares) + 1 - squares, 0.0) / (4 * np.pi * np.sqrt(np.prod(permeability)))
    means = (point_source_pressure(x, y, at, permeability) + inside).mean(axis=0)[copies.ravel()]
    product = (means * divergences[simplices]) @ mesh.submesh.volumes[simplices]
    return np.sqrt(mean_pressure_in_well(at, radius, permeability) - 2 * product + bound.flux_norm**2)


def thiem(at, radius):
    """The pressure around a well of rate 1 in the whole plane, with K = 1, as a formula."""
    square = f"((x - {at[0]})^2 + (y - {at[1]})^2)"
    return f"where({square} < {radius}^2, 1 - {square}/{radius}^2 - log({radius}^2), -log({square}))/(4*pi)"
