"""What has been released keeps working: every name, signature, flag and JSON key. Add to these tables; never remove."""

import ast
import inspect
import json
from operator import attrgetter

import numpy as np
import pytest

import bepjax as bj
from bepjax.cli import main
from bepjax.cli.arguments import parse

from .helpers import atom, atom_arrays

SIGNATURES = """
HubbardAtom(U, dmu=0.0, beta=1.0)
ZeroPoint(U, dmu=0.0)
AndersonImpurity(U, hybridisation, dmu=0.0, beta=1.0)
AndersonImpurity.flat_band(U, gamma, half_width, dmu=0.0, beta=1.0)
AndersonImpurity.discrete(U, levels, couplings, dmu=0.0, beta=1.0)
load_impurity(path, *, max_bytes=2000000000, **given)
impurity_from_arrays(*, symmetrise=True, reconcile=True, **given)
check(path=None, *, schemes=("trilex", "sbe"), max_bytes=2000000000, **given)
Box(n=14, *, sigma=None, W=None, hedin=None, M=None, bubble=None, transfer=None)
Problem(model, scheme="sbe", vertex=None, box=None, *, dyson="inverse", self_energy="cm")
Problem.map(self, state)
Problem.replace(self, **parameters)
State(sigma_hartree, sigma, W_tilde, hedin=None, M=None)
State.unflatten(self, vector)
solve(problem, method=None, *, start=None, tol=1e-8, max_steps=None, progress=None, checkpoint=None)
Newton(*, krylov=None, precondition=True, symmetric=True)
Stabilized(*, mixing=None, c=0.5, commuting=True, rotate=True, dense=None, reduced=False, max_dimension=3000)
Damped(p=0.5)
Anderson(p=0.5, depth=10)
Solution.susceptibility(self, channel)
Solution.full_vertex(self, channel)
fit(problem, targets, vary="U", *, optimizer=None, method=None, tol=1e-9, max_steps=100, progress=None)
jacobian(problem, state, *, reduced=False)
spectrum(problem, state, *, reduced=False, dense=None, max_dimension=3000)
Spectrum(eigenvalues, complete=True, evaluations=0)
sweep(problem, *, U=None, dmu=None, method=None, start="continuation", tol=1e-8, stability=True, resolution=None)
sweep(problem, *, progress=None, checkpoint=None)
scan(problem, U, dmu, *, reduced=False, executor=None, progress=None, checkpoint=None)
divergences(model, U, *, max_omega=5, frequencies=32, step=0.025)
save(result, path, *, overwrite=False)
load(path, *, max_bytes=2000000000)
plot.eigenvalues(spectrum, p=1.0, ax=None)
plot.eigenvalue_flow(values, spectra, ax=None, *, parameter="U")
plot.solutions(results, quantity="sigma", ax=None, *, parameter="U", omega=0, imaginary=False, exact=True)
plot.stability_map(scan, quantity="p_threshold", ax=None, *, lines=None)
plot.divergences(lines, ax=None, *, beta=1.0)
plot.history(results, ax=None)
plot.vertex(solution, channel="c", omega=0, ax=None, *, imaginary=False)
fixedpoint.solve(f, start, method=None, *, tol=1e-8, max_steps=None, jacobian_at=None, holomorphic=False, progress=None)
fixedpoint.spectrum(f, x, *, dense=None, max_dimension=3000, holomorphic=False)
fixedpoint.jacobian(f, x, *, holomorphic=False)
""".strip().splitlines()
SIGNATURES += [
    f"{model}.{method}"
    for model in ("HubbardAtom", "ZeroPoint")
    for method in ("G(self, k)", "sigma(self, k)", "W(self, m)", "hedin(self, m, k)", "F(self, m, k, q)")
    + ("lambda_U(self, m, k, q)", "sigma_hartree(self)")
]


CHOSEN_BY_THE_INPUT = {("Problem", "self_energy"), ("fixedpoint.solve", "tol")}  # their default is None


@pytest.mark.parametrize("released", SIGNATURES)
def test_signature(released):
    """Each released argument keeps its name, its place and any default, and every later one is optional."""
    name, _, arguments = released.partition("(")
    namespace = {}
    exec(compile(ast.parse(f"def released({arguments}: ..."), name, "exec"), namespace)
    then, now = (inspect.signature(f).parameters for f in (namespace["released"], attrgetter(name)(bj)))
    for position, old in enumerate(then.values()):
        new = now[old.name]
        assert new.kind == old.kind
        assert old.default in (old.empty, new.default) or (name, old.name) in CHOSEN_BY_THE_INPUT
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now).index(old.name) == position
    later = (new for new in now.values() if new.name not in then and new.kind != new.VAR_KEYWORD)
    assert all(new.default is not new.empty for new in later)


@pytest.mark.parametrize(
    "model", [bj.HubbardAtom(1.0), bj.ZeroPoint(1.0), bj.AndersonImpurity.flat_band(1, 1, 1)], ids=str
)
def test_the_default_self_energy_of_each_released_model(model):
    assert bj.Problem(model, "trilex", "perturbative").settings.self_energy == "cm"


def members(instance, names):
    return [name for name in names.split() if not hasattr(instance, name)]


def test_names_and_members():
    problem = bj.Problem(bj.ZeroPoint(3.0), "sbe")
    solution, sweep = bj.solve(problem), bj.sweep(problem, U=[6.0, 7.0])
    exact = "G sigma sigma_hartree W hedin F lambda_U density"
    result = "state converged status message residual history steps evaluations"
    observables = "density double_occupancy susceptibility G self_energy quasiparticle_weight full_vertex"
    for instance, names in (
        (bj, "Solution Sweep Scan Status State InputError MemoryLimitError SolutionWarning __version__"),
        (bj.fixedpoint, "Newton Stabilized Damped Anderson Spectrum Status Result"),
        (bj.HubbardAtom(1.0), f"{exact} double_occupancy U dmu beta"),
        (problem.model, f"{exact} double_occupancy U dmu"),
        (bj.impurity_from_arrays(**atom_arrays("F")), f"{exact} notes"),
        (bj.check(U=1.0), "ok causes measures notes stability"),
        (problem, "model scheme vertex box map exact_state free_state replace frequencies fixed_vertex"),
        (problem.fixed_vertex, "hedin lambda_U lambda_tilde"),
        (solution.state, "sigma_hartree sigma W_tilde hedin M flatten unflatten"),
        (solution, f"{result} warnings problem method start summary {observables}"),
        (bj.fixedpoint.solve(lambda x: x / 2, 1.0), result),
        (bj.fit(problem, {"density": 0}, max_steps=0), "parameters solution mismatch converged message history"),
        (sweep.spectra[0], "eigenvalues n_unstable p_threshold epsilon complete"),
        (sweep, "values n_unstable spectra physical events complete skipped stop_reason"),
        (sweep.events[0], "value kind"),
        (bj.scan(problem, [1.0], [0.0]), "U dmu p_threshold epsilon n_unstable lower_bound errors"),
        (bj.divergences(problem.model, (9.5, 10.5))[0], "U kind channel omega"),
    ):
        assert members(instance, names) == []
    assert list(atom(1.0).frequencies) == ["sigma", "W_tilde", "hedin", "M"]
    assert issubclass(bj.MemoryLimitError, bj.InputError)
    assert issubclass(bj.InputError, ValueError)
    assert issubclass(bj.SolutionWarning, Warning)
    statuses = ["CONVERGED", "STEP_LIMIT", "DIVERGED", "NON_FINITE", "MARGINAL", "STALLED", "BRANCH_ENDED"]
    assert [bj.Status[name] for name in statuses] == list(range(7))
    steps = {bj.Newton: 60, bj.Stabilized: 30_000, bj.Damped: 30_000, bj.Anderson: 3000}
    assert {method: method.default_max_steps for method in steps} == steps


DATA = "--G a --G0 a --G2 a --hybridisation a --mu 1 --basis spin --half-U-absorbed no --positive-omega --max-bytes 9"
DATA += " --U 1 --dmu 1 --beta 1 --scheme mbe --json"
PROBLEM = f"{DATA} --model zpm --vertex perturbative --n 8 --dyson recursive --self-energy s"
METHOD = "--method anderson --p 0.1 --tol 1e-6 --start free"
OUTPUT = "--out a --overwrite --checkpoint b"
COMMANDS = [
    f"solve {PROBLEM} {METHOD} {OUTPUT} --max-steps 3",
    f"spectrum {PROBLEM} --dense --no-dense --reduced",
    f"sweep {PROBLEM} {METHOD} {OUTPUT} --no-stability --U 0:1:0.5",
    f"scan {PROBLEM} {OUTPUT} --reduced --workers 2 --scheduler a --U 0:1:0.5 --dmu 0:1:0.5",
    f"check FILE {DATA}",
    "demo --out a.png --overwrite",
    "reproduce stability circles --preset paper --out a --overwrite --list",
    *(f"solve --method {name}" for name in ("damped", "stabilized", "anderson", "newton")),
    *(f"solve --scheme {name}" for name in ("trilex", "sbe", "mbe")),
    *(f"solve --self-energy {name}" for name in ("cm", "c", "m", "s")),
    "solve --model atom --vertex exact --dyson inverse --basis channels --half-U-absorbed yes",
    "reproduce --preset quick",
]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[:30])
def test_flags_are_still_parsed(command):
    assert parse(command.split()).command == command.split()[0]


SOLVE = "converged status residual steps evaluations warnings sigma_hartree sigma W_tilde hedin M"
SOLVE += " density double_occupancy"
SPECTRUM = "eigenvalues n_unstable p_threshold epsilon complete"


def test_json_keys(capsys, tmp_path):
    def run(command):
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    np.savez(tmp_path / "data.npz", **atom_arrays("F"))
    flags = "--model zpm --scheme mbe"
    solution, in_U = run(f"solve {flags} --U 3"), run(f"sweep {flags} --U 13:15:2")
    in_dmu, report = run(f"sweep {flags} --U 9 --dmu 0:1.5:1.5"), run(f"check {tmp_path / 'data.npz'}")
    for found, keys in (
        (solution, SOLVE),
        (solution["W_tilde"], "c m s"),
        (solution["hedin"], "c m s"),
        (solution["M"], "c m s t"),
        (run(f"spectrum {flags} --U 3"), f"{SPECTRUM} warnings"),
        (in_U, "points events complete skipped stop_reason"),
        (in_U["points"][0], f"{SOLVE} U n_unstable physical"),
        (in_U["events"][0], "U kind"),
        (in_dmu["points"][0], "U dmu"),
        (in_dmu["events"][0], "U dmu kind"),
        (run(f"scan {flags} --U 2:4:2 --dmu 0:1:1"), "U dmu p_threshold epsilon n_unstable lower_bound errors"),
        (report, "ok causes notes measures stability"),
        (report["stability"]["trilex"], SPECTRUM),
    ):
        assert set(keys.split()) <= set(found)
    for start in ("continuation", "nearby", "extrapolated", "exact", "free"):
        assert run(f"solve {flags} --U 1 --start {start}")["converged"]
