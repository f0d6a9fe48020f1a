"""The manual's examples, the notebooks, and the shape of the package."""

import ast
import decimal
import doctest
import graphlib
import importlib.util
import inspect
import json
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bepjax as bj
from bepjax.cli import main
from bepjax.problems.names import SCHEMES, scheme_names
from bepjax.problems.scheme import SELF_ENERGY_FORMS

from .helpers import atom_arrays

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MARKS = dict.fromkeys(
    ("tutorial.md", "fermi-arcs.md", "derivatives.md", "accuracy.md", "two-orbitals.md", "monte-carlo.md"),
    pytest.mark.slow,
)
MARKS |= dict.fromkeys(("README.md", "pairing.md"), pytest.mark.smoke)

# A module may import from its own layer and from those after it.
LAYERS = [
    "__init__ __main__ cli reproduce plot",
    "api",
    "storage data",
    "studies",
    "solving",
    "results",
    "problems determinant",
    "models",
    "equations baths",
    "matsubara brillouin",
    "text warning _version",
    "fixedpoint",
    "runtime",
]


def blocks(page, language):
    """The fenced examples of a page, except those that follow a comment saying why they are not run."""
    found = re.findall(
        rf"(<!-- not run[^\n]*-->\n)?```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    )
    return [code for skipped, code in found if not skipped]


def says_what_is_printed(line, output):
    """The comment beside a `print` must hold numbers, each of which is printed, to one unit of its last digit."""
    number = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
    claimed = re.findall(number, line.partition("  # ")[2].replace("−", "-"))
    found = np.array(re.findall(number, output), float)
    units = (10.0 ** decimal.Decimal(text).as_tuple().exponent * ("." in text) for text in claimed)
    return bool(claimed) and all(
        any(abs(found - float(text)) <= unit) for text, unit in zip(claimed, units, strict=True)
    )


@pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=MARKS.get(page.name, ()))
        for page in PAGES
        if blocks(page, "python") or blocks(page, "console")
    ],
)
def test_examples_print_what_they_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bepjax.problems.names.SCHEMES", list(SCHEMES))  # code-map.md adds one
    np.savez("impurity.npz", **atom_arrays())
    namespace, printed = {}, {}

    def record(*values, **options):
        print(*values, **options)
        line = code.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        printed[line] = " ".join([printed.get(line, ""), *map(str, values)])

    for code in blocks(page, "python"):
        namespace["print"] = record
        exec(compile(code, page.name, "exec"), namespace)
    wrong = [f"{line}\n{output}" for line, output in printed.items() if not says_what_is_printed(line, output)]
    assert not wrong, "\n\n".join(wrong)
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("$ bepjax "):
            assert main(shlex.split(line, comments=True)[2:]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_are_stored_with_their_outputs_and_small(path):
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    assert path.stat().st_size < 200_000


def test_every_exported_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in (*bj.__all__, *bj.plot.__all__, *bj.fixedpoint.__all__):
        assert re.search(rf"`(\w+\.)?{name}\b", reference), name


EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (bj.fixedpoint, bj.plot, bj)
    for name in module.__all__
    if callable(getattr(module, name)) and not (module is bj and getattr(bj.fixedpoint, name, 0) is getattr(bj, name))
}


@pytest.mark.parametrize("name", EXPORTED)
def test_help_gives_the_arguments_the_result_and_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exported = EXPORTED[name]
    text = inspect.getdoc(exported)
    only_returned = name.endswith(
        ("Solution", "Sweep", "Scan", "DMFT", "Carlo", "Accuracy", "Result", "Status", "Error", "Warning")
    )
    arguments = [] if only_returned else set(inspect.signature(exported).parameters) - {"given"}
    assert [argument for argument in arguments if not re.search(rf"\b{argument}\b", text.split(">>>")[0])] == []
    assert inspect.isclass(exported) or "Returns" in text
    example = doctest.DocTestParser().get_doctest(text, {"bj": bj, "np": np, "jax": jax}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert failed == 0 < attempted


def test_links_in_the_manual_lead_somewhere():
    links = [
        (page, target)
        for page in PAGES
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for link in links if not (link[0].parent / link[1]).exists()] == []


def test_imports_point_one_way():
    layer = {name: index for index, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "bepjax").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):  # it would pass the layers unseen
                assert not any(alias.name.startswith(("bepjax", "benchmarks")) for alias in node.names), path.name
            if isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                assert not module.startswith("benchmarks")
                for name in (f"{module}.{alias.name}" for alias in node.names if module.startswith("bepjax")):
                    assert layer[name.split(".")[1]] >= layer[parts[1]], f"{path.name} imports {name}"


def trees(*folders):
    assert all((ROOT / "bepjax" / folder / "__init__.py").exists() for folder in folders)
    paths = [path for folder in folders for path in (ROOT / "bepjax" / folder).rglob("*.py")]
    return {path.relative_to(ROOT / "bepjax").as_posix(): ast.parse(path.read_text(encoding="utf-8")) for path in paths}


def imported_modules(name, tree):
    package = ".".join(["bepjax", *name.split("/")[:-1]])
    nodes = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    return {importlib.util.resolve_name("." * node.level + (node.module or ""), package) for node in nodes}


def test_the_solver_imports_no_particular_model_scheme_or_vertex():
    general = {"bepjax.equations.base", "bepjax.problems.problem"}
    for name, tree in trees("solving").items():
        particular = {m for m in imported_modules(name, tree) if re.match(r"bepjax\.(models|equations|problems)", m)}
        assert particular <= general, name


def test_results_and_plots_import_no_particular_equations():
    """So they can read only the view. DMFT's own χ is a ladder of its own, and `local.state` names the schemes."""
    allowed = {"base", "view", "local.state", "lattice.dmft_susceptibility", "dual.dmft_susceptibility"}
    for name, tree in trees("results", "plot").items():
        modules = {m for m in imported_modules(name, tree) if m.startswith("bepjax.equations.")}
        assert {m.removeprefix("bepjax.equations.") for m in modules} <= allowed, name


def test_names_of_schemes_and_vertices_are_compared_only_where_they_are_parsed():
    """The others take "exact" as the name of a start or of a model's default. FLEX and RPA name forms of Σ too."""
    names = {*scheme_names(), "perturbative", "dmft", "custom", "impurity", "exact"} - {*SELF_ENERGY_FORMS}
    found = {
        name
        for name, tree in trees("equations", "models", "problems", "results", "solving", "studies", "plot").items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and names & {getattr(part, "value", None) for part in ast.walk(node)}
    }
    assert found == {"problems/names.py", "problems/vertices.py", "solving/starts.py"}


def test_equations_and_results_never_ask_whether_they_are_traced():
    for name, tree in trees("equations", "results").items():
        used = {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
        assert not used & {"is_traced", "on_host", "array_module", "known"}, name


def test_no_modules_import_each_other():
    imports = {
        "bepjax." + name.removesuffix(".py").replace("/", "."): imported_modules(name, tree)
        for name, tree in trees(".").items()
    }
    assert len([*graphlib.TopologicalSorter(imports).static_order()]) > len(imports) > 100
