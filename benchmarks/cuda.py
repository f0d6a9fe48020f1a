"""Compile each map, its JVP and a whole traced solve for an H100, and count kernels, loops and memory.

python -m benchmarks.cuda [NAME ...] is what .ci/cuda runs. XLA compiles for a description of the card, so nothing
runs, and this shows neither speed nor correctness. It fails if a JVP has a loop although its rows would fit at once,
if a search leaves the device for eigenvalues, or if an estimate of the memory is not within a factor of two of XLA's.
A lattice's impurity is the atom here, since DMFT is a callback, and that needs a real device.
"""

import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies

import bepjax as bj
from bepjax.determinant.cluster import Cluster
from bepjax.determinant.runs import Run
from bepjax.determinant.sweep import swept
from bepjax.runtime.device import H100, as_on

from .common import header, row
from .devices import three_orbitals

CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 }",
}
_SOFTWARE = 'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }'


def round_an_atom(scheme: str, beta: float, L: int) -> bj.Problem:
    return bj.Problem(bj.SquareLattice(2.0, beta, L, dmu=0.0), scheme, bj.HubbardAtom(2.0, 0.0, beta))


def square(scheme: str, beta: float, L: int) -> bj.Problem:
    return bj.Problem(bj.SquareLattice(2.0, beta, L, tp=-0.2, density=0.45), scheme)


PROBLEMS: dict[str, Callable[[], bj.Problem]] = {
    "atom-trilex": lambda: bj.Problem(bj.HubbardAtom(4.0, 1.0), "trilex", box=bj.Box(150)),
    "atom-sbe": lambda: bj.Problem(bj.HubbardAtom(4.0, 1.0), "sbe", box=bj.Box(40)),
    "atom-mbe": lambda: bj.Problem(bj.HubbardAtom(4.0, 1.0), "mbe", box=bj.Box(30)),
    "gw": lambda: square("gw", 40.0, 128),
    "flex": lambda: square("flex", 40.0, 128),
    "rpa": lambda: square("rpa", 40.0, 128),
    "trilex": lambda: round_an_atom("trilex", 15.0, 64),
    "sbe": lambda: square("sbe", 15.0, 64),
    "mbe": lambda: round_an_atom("mbe", 15.0, 64),
    "dual-ladder": lambda: round_an_atom("dual-ladder", 40.0, 64),
    "dual-parquet": lambda: round_an_atom("dual-parquet", 15.0, 32),
    "cell-flex": lambda: three_orbitals(100.0, 48),
    "cell-rpa": lambda: bj.Problem(three_orbitals(100.0, 96).model, "rpa"),
    "cell-dual": lambda: bj.Problem(
        bj.Lattice.honeycomb(2.0, 10.0, 24, dmu=0.0), "dual-ladder", bj.HubbardAtom(2.0, 0.0, 10.0)
    ),
}


class Program(NamedTuple):
    kernels: int
    loops: int
    eigenvalue_calls: int
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.kernels}, {self.loops}, {self.gigabytes:.2f}"


def compiled(function: Callable, *arguments: Any) -> Program:
    hardware = " ".join(f"{name}: {value}" for name, value in CARD.items())
    description = f'gpu_device_info {{ {hardware} }} {_SOFTWARE} device_description_str: "NVIDIA H100 80GB HBM3"'
    card = topologies.get_topology_desc("h100", "cuda", target_config=description, topology="1x1x1").devices[0]
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    sharding = jax.sharding.SingleDeviceSharding(card)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arrays)
    with as_on(H100):
        program = jax.jit(lambda own: function(*eqx.combine(own, rest))).lower(shapes).compile()
    text, memory = program.as_text(), program.memory_analysis()
    kernels, loops = (len(re.findall(f" (?:{kinds})\\(", text)) for kinds in ("fusion|custom-call|fft", "while"))
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Program(kernels, loops, len(re.findall(r'custom_call_target="[^"]*(?:_eig|geev)', text)), size / 1e9)


def has_passed(name: str) -> bool:
    problem = PROBLEMS[name]()
    whole = problem.equations.preconditioned()
    f = (whole.reduced() or whole).flat  # the map of Newton's method
    x = np.zeros(sum(leaf.size for leaf in f.leaves), complex)
    of_the_map = compiled(lambda f, x: (f(x), f.admissible(x)), f, x)
    of_the_jvp = compiled(lambda f, x, v: jax.jvp(f, (x,), (v,)), f, x, x)
    of_a_solve = compiled(lambda problem: bj.solve(problem).observables, problem)
    with as_on(H100):
        ratio = problem.peak_bytes / 1e9 / of_a_solve.gigabytes
    with as_on(H100._replace(memory=1e15)):
        needless_loops = str(jax.make_jaxpr(lambda x: jax.jvp(f, (x,), (x,)))(x)).count(" scan[")
    is_chunked = of_the_jvp.gigabytes > H100.chunk_bytes / 4e9
    passed = 0.5 < ratio < 2 and not (
        needless_loops or of_the_map.eigenvalue_calls or (of_the_jvp.loops and not is_chunked)
    )
    row(name, of_the_map, of_the_jvp, of_a_solve, f"{ratio:.2f}", "ok" if passed else "FAILED")
    return passed


def main(names: list[str]) -> int:
    warnings.simplefilter("ignore", bj.SolutionWarning)
    header("kernels, loops, GB", "map", "JVP", "solve", "estimate / XLA's memory", "outcome")
    passed = [has_passed(name) for name in names or PROBLEMS]
    if not names:
        run = Run(Cluster(bj.SquareLattice(6.0, 4.0, 8, dmu=-1.0)), True, 1, 512, 0, -1.0)
        row("Monte Carlo sweep", compiled(swept, *run.first_arguments()), "", "", "", "ok")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
