"""The verbs that can draw their result. Most of them read a saved one."""

import io
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from ..fixedpoint.loop import progress_bar
from ..results.solution import Solution
from ..results.spectroscopy import fermi_surface as surfaces
from ..results.spectroscopy import fluctuations as causes
from ..results.spectroscopy import real_axis as continuation
from ..runtime import InputError
from ..storage.atomic import atomic_write, require_writable
from ..studies import accuracy as errors
from ..studies import monte_carlo as sampling
from ..studies import ordering as orders
from ..studies.sweeps.sweep import Sweep
from .commands import report, saving
from .problems import lattice_of, problems_of, refuse_the_flags_of_a_problem, saved

_OF_A_RUN = "seconds", "seed", "sweeps"


def real_axis(options: Namespace) -> int:
    solution = saved(options.file, Solution, "real-axis")
    figures = ["density_of_states", "structure_factor"]
    figures += ["spectral_function", "fermi_surface"][: _dimension(solution)]
    return _analyse(options, lambda: continuation.real_axis(solution, options.omega, options.eta), figures)


def fermi_surface(options: Namespace) -> int:
    solution = saved(options.file, Solution, "fermi-surface")
    return _analyse(options, lambda: surfaces.fermi_surface(solution), ["fermi_surface"] * (_dimension(solution) > 1))


def _dimension(solution: Solution) -> int:
    return len(getattr(solution.problem.model, "shape", ()))


def fluctuations(options: Namespace) -> int:
    if (options.k is None) == (options.symmetry is None):
        raise InputError("give one of --k and --symmetry")
    subject = options.symmetry if options.k is None else np.pi * np.array(options.k)
    return _analyse(
        options, lambda: causes.fluctuations(saved(options.file, Solution, "fluctuations"), subject), ["fluctuations"]
    )


def ordering(options: Namespace) -> int:
    return _analyse(options, lambda: orders.ordering(saved(options.file, Sweep, "ordering")), ["ordering"])


def monte_carlo(options: Namespace) -> int:
    lattice, settings = lattice_of(options), {name: getattr(options, name) for name in (*_OF_A_RUN, "chains")}
    return _analyse(options, lambda: sampling.monte_carlo(lattice, **settings), ["accuracy"])


def accuracy(options: Namespace) -> int:
    settings = {name: getattr(options, name) for name in (*_OF_A_RUN, "L")}

    def measured() -> Any:
        if options.file is None:
            problems = problems_of(options, options.scheme or [None])
            return errors.accuracy(problems if len(problems) > 1 else problems[0], **settings)
        refuse_the_flags_of_a_problem(options)
        return errors.accuracy(saved(options.file, Solution, "accuracy"), schemes=options.scheme, **settings)

    return _analyse(options, measured, ["accuracy"])


def _analyse(options: Namespace, compute: Callable[[], Any], figures: list[str]) -> int:
    """Compute, save and report a result. With --figures, draw it with each of these functions of `plot`."""
    paths = {name: options.figures / f"{name.replace('_', '-')}.png" for name in figures} if options.figures else {}
    for path in paths.values():
        options.figures.mkdir(parents=True, exist_ok=True)
        require_writable(path, options.overwrite)
    with saving(options) as (_, keep):
        keep(result := compute())
        report(options, result.summary(), repr(result))
        if not getattr(result, "converged", True):
            return 1
        with progress_bar(None if paths else False, total=len(paths), unit="figure") as bar:
            for name, path in paths.items():
                with atomic_write(path, options.overwrite) as file:
                    file.write(_image(name, result))
                bar.update()
    return 0


def _image(name: str, result: object) -> bytes:
    import matplotlib.pyplot as plt  # slow to import

    from .. import plot

    plt.switch_backend("Agg")
    figure, image = np.ravel(getattr(plot, name)(result))[0].figure, io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    plt.close(figure)
    return image.getvalue()
