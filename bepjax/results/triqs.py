"""A lattice's results as TRIQS Green's functions."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from ..equations.base import Equations, Unknowns
from ..equations.view import CellView, View
from ..matsubara.axes import Axis
from ..matsubara.channels import CHANNELS
from ..models.lattices.base import LatticeModel
from ..runtime import AnyArray, InputError, rarely_run, require_integer, require_plain
from .solution import Solution


class ForTriqs(NamedTuple):
    """1/G = iν + mu − dispersion − self_energy"""

    self_energy: Any
    G: Any
    susceptibility: dict[str, Any]
    dispersion: Any
    mu: float


def to_triqs(solution: Solution, n_iw: int | None = None) -> ForTriqs:
    """The results of a lattice's `solution` as TRIQS Green's functions, over (frequency, momentum) as tprf has them.

    n_iw: the positive fermionic frequencies. By default there are enough for TRIQS to fit the tail, as `density` does.

    Returns `self_energy`, `G`, `susceptibility` by channel, `dispersion` and `mu`. They follow TRIQS in building on the
    bare μ = δμ + U/2, so for one band without V this self-energy is `solution.self_energy` + U/2.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> sigma_wk = bj.to_triqs(solution).self_energy  # doctest: +SKIP
    """
    if not (isinstance(solution, Solution) and isinstance(solution.problem.model, LatticeModel)):
        raise InputError("to_triqs takes the Solution of a lattice")
    require_plain("to_triqs", solution)
    if not solution.converged:
        raise InputError(f"there is no solution to hand over: {solution.message}")
    if n_iw is not None:
        require_integer("n_iw", n_iw, 1)
    try:
        gf = import_module("triqs.gfs" if find_spec("triqs.gfs") else "triqs.gf")  # renamed in TRIQS 4
        from triqs.lattice import BravaisLattice, BrillouinZone
    except ImportError as error:
        raise InputError(f"to_triqs needs TRIQS, which conda-forge has as triqs: {error}") from error
    model = solution.problem.model
    beta, orbitals, dimension = float(model.beta), model.orbitals, len(model.shape)
    n_iw = n_iw or max(256, int(8 * beta * (np.abs(model.U).max() + np.ptp(np.asarray(model.dispersion)))))
    units = np.pad(model.vectors, ((0, 0), (0, 3 - dimension)))
    sizes = np.pad(model.shape, (0, 3 - dimension), constant_values=1)
    momenta = gf.MeshBrZone(BrillouinZone(BravaisLattice([tuple(unit) for unit in units])), sizes)

    def as_gf(values: AnyArray, statistic: str) -> Any:
        table = np.reshape(values, (sizes.prod(), -1, orbitals, orbitals)).swapaxes(0, 1)
        mesh = gf.MeshProduct(gf.MeshImFreq(beta, statistic, (len(table) + 1) // 2), momenta)
        result = gf.Gf(mesh=mesh, target_shape=[orbitals, orbitals])
        result.data[...] = table
        return result

    axis, mu = Axis(2 * n_iw), float(solution.mu)
    H, sigma = map(np.asarray, _band_and_self_energy(solution.equations, solution.state, axis))
    G = np.linalg.inv((1j * axis.nu(beta) + mu)[:, None, None] * np.eye(orbitals) - H[..., None, :, :] - sigma)
    dispersion = gf.Gf(mesh=momenta, target_shape=[orbitals, orbitals])
    dispersion.data[...] = H.reshape(-1, orbitals, orbitals)
    chi = {r: as_gf(each, "Boson") for r, each in zip(CHANNELS, solution.observables["susceptibility"], strict=False)}
    return ForTriqs(as_gf(sigma, "Fermion"), as_gf(G, "Fermion"), chi, dispersion, mu)


@rarely_run
def _band_and_self_energy(equations: Equations, state: Unknowns, axis: Axis) -> tuple[Array, Array]:
    """Return H(k), and Σ with its whole Hartree term, as matrices on the mesh."""
    view = cast(View | CellView, equations.view(state))
    if isinstance(view, View):
        sigma = view.U / 2 + view.sigma_hartree + view.sigma(axis)
        return view.on_mesh(cast(Array, view.dispersion))[..., None, None], view.on_mesh(sigma)[..., None, None]
    sigma = (view.sigma(axis) + view.static).swapaxes(0, 1)
    return view.mesh.on_mesh(view.band, view.mesh.orbitals), view.mesh.on_mesh(sigma, view.mesh.orbitals)
