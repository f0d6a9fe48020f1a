"""The scheme that docs/code-map.md adds, taken from that page, works with the whole package."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main
from bepjax.problems import names

from ..equations.test_lattice import second_order
from ..test_project import ROOT, blocks

pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


@pytest.fixture(scope="module")
def problem():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(names, "SCHEMES", list(names.SCHEMES))
        namespace = {}
        exec(blocks(ROOT / "docs" / "code-map.md", "python")[0], namespace)
        yield namespace["problem"]


def test_it_is_second_order_in_U(problem):
    solution = bj.solve(problem.replace(U=2e-3), tol=1e-13)
    sigma = solution.self_energy[..., problem.box.n] - solution.observable("sigma_hartree")
    assert_allclose(sigma / 4e-6, second_order(problem.model, np.pi), rtol=2e-3)


def test_methods_sweeps_derivatives_and_plots(problem):
    sweep = bj.sweep(problem, U=[1.999, 2.001], method=bj.Anderson(), tol=1e-11)
    slope = jax.grad(lambda U: bj.solve(problem.replace(U=U)).double_occupancy)(2.0)
    assert_allclose(slope, (sweep[1].double_occupancy - sweep[0].double_occupancy) / 2e-3, rtol=1e-5)
    assert (sweep.n_unstable, sweep[0].evidence) == ([0, 0], ["an unbroken path from U = 0"])
    (line,) = bj.plot.path(sweep[0], "sigma", Figure().subplots()).lines
    assert_allclose(line.get_ydata()[2], sweep[0].summary()["sigma_antinode"].imag)


def test_files_and_the_command(problem, tmp_path, capsys):
    flags = "--model square --L 4 --U 2 --tp -0.2 --dmu 0.3 --scheme second-order --pairing --json --out"
    assert main(["solve", *flags.split(), str(tmp_path / "a.h5")]) == 0
    loaded = bj.load(tmp_path / "a.h5")
    assert_allclose(loaded.self_energy, bj.solve(problem).self_energy, atol=1e-7)
    assert json.loads(capsys.readouterr().out)["pairing"] == bj.pairing(loaded).summary()
    with pytest.raises(bj.InputError, match="does not apply to HubbardAtom"):
        bj.Problem(bj.HubbardAtom(1.0), "second-order")
