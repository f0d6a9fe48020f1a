"""A lattice's results as TRIQS Green's functions."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from ..checks import InputError, is_traced, require_integer
from ..equations.base import Equations, Unknowns
from ..equations.view import View
from ..fixedpoint.compiling import rarely_run
from ..fixedpoint.types import AnyArray
from ..matsubara.axes import Axis
from ..matsubara.channels import CHANNELS
from ..models.lattices.base import LatticeModel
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
    bare μ = δμ + U/2, so this self-energy is `solution.self_energy` + U/2.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> sigma_wk = bj.to_triqs(solution).self_energy  # doctest: +SKIP
    """
    if not (isinstance(solution, Solution) and isinstance(solution.problem.model, LatticeModel)) or is_traced(solution):
        raise InputError("to_triqs takes the Solution of a lattice, outside jit and grad")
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
    U, beta = float(model.U), float(model.beta)
    energies = np.asarray(model.dispersion)
    n_iw = n_iw or max(256, int(8 * beta * (abs(U) + np.ptp(energies))))
    units = np.pad(model.vectors, ((0, 0), (0, 3 - energies.ndim)))
    sizes = np.pad(energies.shape, (0, 3 - energies.ndim), constant_values=1)
    momenta = gf.MeshBrZone(BrillouinZone(BravaisLattice([tuple(unit) for unit in units])), sizes)

    def as_gf(values: AnyArray, statistic: str) -> Any:
        table = np.reshape(values, (energies.size, -1)).T
        result = gf.Gf(
            mesh=gf.MeshProduct(gf.MeshImFreq(beta, statistic, (len(table) + 1) // 2), momenta), target_shape=[1, 1]
        )
        result.data[..., 0, 0] = table
        return result

    axis = Axis(2 * n_iw)
    sigma = np.asarray(_self_energy(solution.equations, solution.state, axis)) + U / 2
    mu = float(solution.dmu) + U / 2
    G = 1 / (1j * axis.nu(beta) + mu - energies[..., None] - sigma)
    dispersion = gf.Gf(mesh=momenta, target_shape=[1, 1])
    dispersion.data[:, 0, 0] = energies.ravel()
    chi = {channel: as_gf(solution.susceptibility(channel), "Boson") for channel in CHANNELS[:3]}
    return ForTriqs(as_gf(sigma, "Fermion"), as_gf(G, "Fermion"), chi, dispersion, mu)


@rarely_run
def _self_energy(equations: Equations, state: Unknowns, axis: Axis) -> Array:
    view = cast(View, equations.view(state))
    return view.on_mesh(view.sigma_hartree + view.sigma(axis))
