"""A tapered cantilever with a load at its tip, by finite elements in plane stress.

It needs `pip install scikit-fem`. Lengths are in mm, forces in N and stresses in MPa.
"""

import numpy as np
from skfem import Basis, ElementQuad2, ElementVector, LinearForm, MeshQuad, condense, solve
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

LENGTH, LOAD = 300.0, 2000.0
# Young's modulus, Poisson's ratio, the density in g/cm³, and the stress that is allowed. These
# are round figures for an example, not for a design. The order is that of the config's values.
MATERIALS = {
    "steel": (210e3, 0.30, 7.85, 240.0),
    "al6061": (69e3, 0.33, 2.70, 110.0),
    "al7075": (72e3, 0.33, 2.81, 250.0),
    "titanium": (114e3, 0.34, 4.43, 450.0),
}


def analysed(h0: float, h1: float, th: float, material: str, mesh: int = 16) -> dict[str, float]:
    """The height goes from h0 at the wall to h1 at the tip, and th is the thickness.

    There are `mesh` elements along the length.
    """
    modulus, poisson, density, allowed = MATERIALS[material]
    along, across = np.linspace(0, LENGTH, mesh + 1), np.linspace(-0.5, 0.5, 2 + mesh // 8)
    strip = MeshQuad.init_tensor(along, across)
    x, y = strip.p
    plate = MeshQuad(np.stack([x, y * (h0 + (h1 - h0) * x / LENGTH)]), strip.t)
    basis = Basis(plate, ElementVector(ElementQuad2()), intorder=4)
    lame = modulus * poisson / (1 - poisson**2), modulus / (2 + 2 * poisson)
    tip = basis.boundary(lambda p: np.isclose(p[0], LENGTH))
    forces = LinearForm(lambda v, _: -LOAD / (h1 * th) * v[1]).assemble(tip)
    wall = basis.get_dofs(lambda p: np.isclose(p[0], 0))
    moves = solve(*condense(linear_elasticity(*lame).assemble(basis), forces, D=wall))
    (xx, xy), (_, yy) = linear_stress(*lame)(sym_grad(basis.interpolate(moves)))
    return {
        "mass": density * LENGTH * th * (h0 + h1) / 2 / 1000,
        "stress": np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2).max() / allowed,
        "sag": np.abs(moves[basis.nodal_dofs[1]]).max(),
    }


def bracket(X):
    """In a tensor, a category is its index. A fifth column, if there is one, is the mesh."""
    names = list(MATERIALS)
    rows = [analysed(*row[:3], names[int(row[3])], *map(int, row[4:])) for row in X.tolist()]
    return {name: [row[name] for row in rows] for name in rows[0]}
