"""From a finite-element plate to a small model of its mean-square displacement.

The plate is synthetic: aluminium, 0.8 x 0.6 m, 1 mm thick and simply supported. Needs scikit-fem.
Usage: python examples/plate.py [POINTS_A_SIDE] [TOP_HZ] [PICTURE]
"""

import sys

import numpy as np
import skfem
from skfem.helpers import dd, ddot, trace

import lqoid

WIDTH, HEIGHT, THICKNESS = 0.8, 0.6, 1e-3
MODULUS, POISSON, DENSITY = 70e9, 0.3, 2700.0


def assemble_plate(n_points):
    """Return the plate in Morley elements, under a point load."""
    sides = (np.linspace(0, side, n_points) for side in (WIDTH, HEIGHT))
    basis = skfem.Basis(skfem.MeshTri.init_tensor(*sides), skfem.ElementTriMorley())
    rigidity = MODULUS * THICKNESS**3 / (12 * (1 - POISSON**2))

    @skfem.BilinearForm
    def bending(u, v, _):
        return (1 - POISSON) * ddot(dd(u), dd(v)) + POISSON * trace(dd(u)) * trace(dd(v))

    free = basis.complement_dofs(basis.get_dofs().all("u"))
    stiffness = rigidity * bending.assemble(basis)[free][:, free]
    overlap = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)[free][:, free]
    mass = DENSITY * THICKNESS * overlap
    force = basis.point_source(np.array([0.31 * WIDTH, 0.23 * HEIGHT]))[free]
    return lqoid.SparseSystem.second_order(
        mass,
        2 * mass + 2e-5 * stiffness,
        stiffness,
        force,
        M=overlap / (WIDTH * HEIGHT),
        input_units="N",
        output_units="m^2",
    )


def main(n_points=50, top=250, picture="plate.png"):
    plate, band = assemble_plate(int(n_points)), 2 * np.pi * np.array([1, float(top)])
    data = lqoid.sample_adaptively(plate, band)
    model = lqoid.QuadBTEstimator().fit(data)
    print(plate, model.summary(), sep="\n")

    omega = np.random.default_rng(0).uniform(*band, 5)
    solutions = [plate.solve(1j * w)[:, 0] for w in omega]
    solved = np.sqrt([np.vdot(q, plate.M[0] @ q).real / 2 for q in solutions])
    errors = np.sqrt(model.rom_.mean_under_sine(omega)) / solved - 1
    print(f"largest relative error at other frequencies: {np.abs(errors).max():.1e}")
    random = np.sqrt(model.rom_.mean_under_noise(1e-3, band))
    print(f"RMS displacement under 0.001 N^2/Hz over the band: {1e3 * random:.4f} mm")

    lqoid.plotting.RMSDisplay.from_estimator(model, data, units="Hz").figure_.savefig(picture)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
