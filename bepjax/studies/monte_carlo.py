"""Exact Monte Carlo as users call it: the checks, the test of the sign, and the course of a run."""

import copy
import functools
import math
import time
from collections.abc import Iterator

import jax
import numpy as np

from ..determinant.cluster import Cluster
from ..determinant.estimates import Values, extrapolated, frequencies_of
from ..determinant.runs import WARM_UP, Run, end_of_the_block, standard_error
from ..fixedpoint.loop import progress_bar
from ..models.base import Model
from ..models.lattices.base import LatticeModel
from ..models.lattices.site_kinds import require_hubbard_sites
from ..results.momenta import require_a_lattice
from ..results.monte_carlo import MonteCarlo, observables_from
from ..runtime import (
    InputError,
    Threads,
    device,
    make_room_for_code,
    one_blas_thread,
    require_integer,
    require_memory,
    require_plain,
    require_positive,
    require_x64,
    usable_cores,
)
from ..runtime.settings import follow_cache_settings
from ..warning import warn

_LEAST_SWEEPS = 2 * WARM_UP
_LEAST_SIGN, _GOOD_SIGN = 0.1, 0.2
_MOST_SITES = 1024
_PATIENCE = 180  # seconds; the shortest run is made if it takes no longer, even if less time is given
_BETWEEN_REPORTS = 0.5  # seconds
_LARGEST_DRIFT = 1e-3


def monte_carlo(
    lattice: Model,
    seconds: float = 120,
    seed: int = 0,
    *,
    sweeps: int | None = None,
    chains: int | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Determinant quantum Monte Carlo of `lattice` on its own L sites. It is exact within its error bars.

    lattice: any with one orbital on each atom, and no V. Without a filling it is taken at dmu = 0.
    seconds: for how long to sample. At least 64 sweeps are made. An interrupt returns the results so far.
    seed: of the random numbers.
    sweeps: stop after so many in each chain, in place of `seconds`. With the seed they fix every number.
    chains: how many run side by side, as a multiple of 12. More keep more cores busy.
    progress: whether to show a bar; by default only on a terminal.

    Returns a MonteCarlo. If the sign is too small it has not `converged`, and names a temperature that would serve.

    >>> exact = bj.monte_carlo(bj.Lattice.chain(U=4.0, beta=1.0, L=4), sweeps=100)
    >>> print(exact.sign, f"{exact.correlation('m')[1]:.1f}")
    1.0 -0.1
    """
    found = sampled(checked_cluster(lattice, seconds, seed, sweeps, chains), seconds, seed, sweeps, chains, progress)
    warn(found.warnings)
    return found


def checked_cluster(model: Model, seconds: float, seed: int, sweeps: int | None, chains: int | None) -> Cluster:
    """Refuse all that cannot run, before anything does."""
    require_x64()
    follow_cache_settings()
    make_room_for_code()
    require_plain("monte_carlo", model)
    lattice = require_a_lattice("monte_carlo", model)
    require_hubbard_sites(lattice, "the Monte Carlo")
    require_positive("seconds", seconds)
    require_integer("seed", seed, 0)
    if sweeps is not None:
        require_integer("sweeps", sweeps, _LEAST_SWEEPS)
    if chains is not None:
        require_integer("chains", chains, 12)
        if chains % 12:
            raise InputError(f"chains must be a multiple of 12, not {chains}")
    if (sites := math.prod(lattice.shape) * lattice.orbitals) > _MOST_SITES:
        raise InputError(f"the Monte Carlo takes at most {_MOST_SITES} sites, and L = {lattice.L} has {sites}")
    cluster = Cluster(lattice if lattice.is_filled else lattice.replace(dmu=0.0))
    (segments, slices), count = cluster.division(True), math.prod(_batches(cluster, chains))
    matrices = count * segments * (1 + (cluster.down == "own")) * cluster.h.itemsize / 8
    speed = device().operations_per_second(min(usable_cores(), _batches(cluster, chains)[0]))
    needed = 20 * _LEAST_SWEEPS * matrices * slices * sites**3 / speed
    if sweeps is None and needed > max(seconds, _PATIENCE):
        raise InputError(
            f"the shortest Monte Carlo of {sites} sites at beta = {cluster.beta:g} needs about {needed:.0f} seconds. "
            "Give it that many, or use a smaller L"
        )
    sums = 40 * count * segments * slices * sites * lattice.orbitals
    require_memory(8 * (16 * matrices * sites**2 + sums), "the Monte Carlo", "Use a smaller L, or fewer chains.")
    return cluster


def _batches(cluster: Cluster, chains: int | None) -> tuple[int, int]:
    """Return the number and the size of the batches at the fine step. Those at the coarse one are half as large.

    On a CPU each has a thread, and its matrices stay in the cache.
    """
    size = 64 if cluster.sites <= 12 else 16 if cluster.sites <= 48 else 8
    fine = 2 * size if chains is None else 2 * chains // 3
    if not device().is_cpu:
        return 1, 512 if chains is None else fine
    return fine // math.gcd(fine, size), math.gcd(fine, size)


def _coarse_run(cluster: Cluster, seed: int, chains: int | None) -> Run:
    count, size = _batches(cluster, chains)
    return Run(cluster, False, count, size // 2, seed, cluster.first_mu)


def _scouted(run: Run, threads: Threads, least: float) -> tuple[Run, float, float]:
    """Sweep until μ is about right, and it is clear on which side of `least` the sign lies. Return it."""
    while True:
        run = run.advanced(end_of_the_block(run.sweeps), threads)()
        if run.sweeps >= WARM_UP // 2:
            signs = run.means_since(run.sweeps // 2)["mean_sign"]
            if abs(signs.mean() - least) > 2 * standard_error(signs) or run.sweeps >= _LEAST_SWEEPS:
                return run, float(signs.mean()), standard_error(signs)


def _temperature_that_serves(lattice: LatticeModel, seed: int, threads: Threads) -> str:
    """Halve β until the sign is good, and then try half way back."""

    @functools.cache
    def sign_at(beta: float) -> float:
        return _scouted(_coarse_run(Cluster(lattice.replace(beta=beta)), seed, None), threads, _GOOD_SIGN)[1]

    beta = float(f"{float(lattice.beta) / 2:.2g}")
    while sign_at(beta) < _GOOD_SIGN:
        beta = float(f"{beta / 2:.2g}")
    beta = colder if sign_at(colder := float(f"{1.4 * beta:.2g}")) >= _GOOD_SIGN else beta
    return f"T = {1 / beta:.3g} (beta = {beta:g}) would serve, with a sign of about {sign_at(beta):.1g}"


def _rounds(runs: list[Run], threads: Threads, last_sweep: float, end_time: float) -> Iterator[list[Run]]:
    """Advance the fine and the coarse run together, and yield them after each half second or so."""
    count = 1
    while (done := runs[0].sweeps) < last_sweep and (
        done < max(_LEAST_SWEEPS, runs[1].sweeps) or time.monotonic() < end_time
    ):
        began, end = time.monotonic(), int(min(done + count, end_of_the_block(done), last_sweep))
        waiting = [
            run.advanced(end, threads) if run.sweeps < end else functools.partial(copy.copy, run) for run in runs
        ]
        yield (runs := [wait() for wait in waiting])
        count = max(min(int(_BETWEEN_REPORTS * (end - done) / (time.monotonic() - began)), 4 * count), 1)


@one_blas_thread()
def sampled(
    cluster: Cluster, seconds: float, seed: int, sweeps: int | None, chains: int | None, progress: bool | None
) -> MonteCarlo:
    """Do the work of `monte_carlo`, and issue no warnings."""
    began, (count, size), runs = time.monotonic(), _batches(cluster, chains), list[Run]()
    sign, failure, doubts = math.nan, "", [*cluster.lattice.warnings()]
    bar = progress_bar(
        progress, total=sweeps or math.ceil(seconds), unit="sweep" if sweeps else "s", desc="Monte Carlo"
    )
    with Threads(2 * count) as threads, bar as shown:
        try:
            coarse = _coarse_run(cluster, seed, chains)
            if cluster.known_mu is None or cluster.down == "own" or np.iscomplexobj(cluster.h):
                coarse, sign, error = _scouted(coarse, threads, _LEAST_SIGN)
            if sign < _LEAST_SIGN:
                failure = f"the mean sign is {sign:.2f} ± {error:.2f}, too small for an answer"
                failure += f". {_temperature_that_serves(cluster.lattice, seed, threads)}"
            else:
                first = [Run(cluster, True, count, size, seed, coarse.mu), coarse]
                for runs in _rounds(first, threads, sweeps or math.inf, math.inf if sweeps else began + seconds):
                    shown.update(
                        min(runs[0].sweeps if sweeps else int(time.monotonic() - began), shown.total) - shown.n
                    )
        except KeyboardInterrupt:
            doubts.append("the run was interrupted, and these are its results so far")
    done, total = runs[0].sweeps if runs else 0, 3 * count * size // 2
    if not failure and done <= WARM_UP:
        failure = f"the run was interrupted within its first {WARM_UP} sweeps, which only warm it up"
    speed = done * total / (time.monotonic() - began)
    values = errors = _nothing(cluster)
    if not failure:
        values, errors, sign, failure, further = _judged(cluster, *runs)
        values, errors = (_nothing(cluster),) * 2 if failure else (values, errors)
        doubts += further
    steps = cluster.step(True), cluster.step(False)
    return MonteCarlo(
        cluster.lattice, values, errors, sign, seed, done, total, steps, speed, failure, doubts * (not failure)
    )


def _judged(cluster: Cluster, fine: Run, coarse: Run) -> tuple[Values, Values, float, str, list[str]]:
    """Return the values, their errors, the sign, any reason why there is no answer, and any doubts."""
    read, means, doubts = functools.partial(observables_from, cluster), (fine.means(), coarse.means()), list[str]()
    values, errors = extrapolated(cluster, *means, read)
    signs = means[0]["sign"].real
    sign, failure = float(signs.mean()), ""
    if not sign > 5 * standard_error(signs):
        failure = f"the mean sign is {sign:.2f} ± {standard_error(signs):.2f}. Give more seconds, or raise T"
    if not (drift := max(each["drift"].mean() for each in means)) < _LARGEST_DRIFT:
        failure = f"rounding has left an error of {drift:.1g} in G. Raise T"
    if fine.sweeps >= 2 * _LEAST_SWEEPS:  # the later sweeps, which are at least half of all, must agree with the whole
        first = end_of_the_block(fine.sweeps) // 4
        late, spread = extrapolated(cluster, fine.means_since(first), coarse.means_since(first), read)
        names = "double_occupancy", "chi_m_max", "chi_s_max"
        if any(abs(late[name] - values[name]) > 2.5 * spread[name] + 1e-9 for name in names):
            doubts.append("the results still drift, so the chains are not in equilibrium. Give more seconds")
    if cluster.density is not None and abs(values["density"] - cluster.density) > 1e-9 + 3 * errors["density"]:
        doubts.append(f"the search for μ has reached only n = {values['density']:.4f}. Give more seconds")
    return values, errors, sign, failure, doubts


def _nothing(cluster: Cluster) -> Values:
    """Return NaN in the shape of each observable."""
    sites, matrices = np.zeros(len(cluster.U)), np.zeros((3, *cluster.band.shape))
    G = np.eye(len(sites)) + np.zeros((*cluster.shape, frequencies_of(cluster).size, 1, 1))
    estimates = {"mu": 0.0, "energy": 0.0, "G": G, "densities": sites, "double_occupancies": sites}
    found = observables_from(cluster, estimates | {"susceptibility": matrices, "structure_factor": matrices})
    return jax.tree.map(lambda each: np.nan * each, found)
