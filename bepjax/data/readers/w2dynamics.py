"""The output of w2dynamics, from the file version 2.0 on.

The attributes of .config hold the parameters. A result is KIND-NNN/ineq-NNN/QUANTITY/value, by iteration and impurity.
Each "dmft" iteration has a bath of its own. All "stat" iterations share one, and so do all "worm" iterations.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np

from ...runtime import InputError
from ..cleaning.two_particle import from_particle_particle
from ..reading_log import ReadingLog
from .files import as_text, read_dataset
from .impurities import chosen_impurity
from .spins import mean_propagator, mean_vertex

_KINDS = "dmft", "stat", "worm"  # in the order in which they are run
_PLACE = re.compile(r"(dmft|stat|worm)-(\d+|last)(?:/ineq-(\d+))?(?:/([^/]+))?")
# The forms of G₂, the best first, each with the setting that tells its frequencies. None marks particle-particle ones.
_FORMS = {"g4iw": "qmc.zphconvention", "g4iw-worm": "qmc.wormphconvention", "g4iw-pp": None, "g4iwpp-worm": None}
_OF_AN_ATOM = "nd", "type", "se-shift", "hamiltonian", "udd", "f0"
_OTHER_FORMS = "g4tau", "g4leg", "h4iw-worm", "qqqq-worm"
# A worm's component is 1 + the binary number that its four spins spell: ↑↑↑↑, ↑↑↓↓, ↑↓↓↑, and their mirror images.
_COMPONENTS = ("00001", "00016"), ("00004", "00013"), ("00007", "00010")


class _Run(NamedTuple):
    """One impurity of a file."""

    file: h5py.File
    impurity: int
    max_bytes: float

    def setting(self, name: str, default: Any = 0) -> Any:
        return self.file[".config"].attrs.get(name, default)

    def atoms(self) -> list[int]:
        """Return the atoms that this impurity may stand for. Up to version 1.1.4 a file does not say which it is.

        Impurities are in the order of their first atoms, and atoms with different parameters are never equivalent.
        """
        if (stated := self.file.get("start/neq2at/value")) is not None:
            return [int(stated[self.impurity - 1]) + 1]
        if np.ndim(forced := self.setting("general.equiv")):
            return [int(np.unique(forced, return_index=True)[1][self.impurity - 1]) + 1]
        count = max(int(name.split(".")[1]) for name in self.file[".config"].attrs if name.startswith("atoms."))
        kinds = [[self.setting(f"atoms.{atom}.{name}") for name in _OF_AN_ATOM] for atom in range(1, count + 1)]
        first_of_a_kind = [atom for atom, kind in enumerate(kinds, 1) if kind not in kinds[: atom - 1]]
        impurities = len(_impurities(self.file))
        if len(first_of_a_kind) == impurities or self.impurity == 1:
            return [first_of_a_kind[self.impurity - 1]]
        return list(range(self.impurity, count - impurities + self.impurity + 1))

    def of_the_atom(self, name: str, default: Any = 0) -> Any:
        """Return a parameter, or the default if the atoms that are possible differ in it."""
        values = {self.setting(f"atoms.{atom}.{name}", default) for atom in self.atoms()}
        return values.pop() if len(values) == 1 else default

    def holding(self, quantity: str, name: str = "") -> list[h5py.Group]:
        """Return the iterations to average: the named one, or else the last ones with this quantity and one bath."""
        place = _PLACE.fullmatch(name)
        iterations = [f"{place[1]}-{place[2]}"] if place else _iterations(self.file)
        groups = (self.file.get(f"{iteration}/ineq-{self.impurity:03}") for iteration in iterations)
        found = [group for group in groups if group is not None and quantity in group]
        if "aborted" in self.file and not place and len(found) > 1:  # it was cut short, and has few measurements
            found = [group for group in found if not group.name.startswith(f"/{iterations[-1]}/")]
        alike = [group for group in found if _kind(group) == _kind(found[-1])]
        return alike[-1:] if alike and _kind(alike[0]) == "dmft" else alike

    def mean(self, groups: Sequence[h5py.Group], quantity: str) -> np.ndarray:
        return sum(read_dataset(group[f"{quantity}/value"], self.max_bytes) for group in groups) / np.array(len(groups))

    def error(self, groups: Sequence[h5py.Group], quantity: str) -> float:
        """Return the typical standard error of `mean`, or zero if none is stated. A run on one core states NaN."""
        stated = [
            read_dataset(group[name], self.max_bytes) for group in groups if (name := f"{quantity}/error") in group
        ]
        variance = sum(np.median(np.nan_to_num(np.abs(each), posinf=0)) ** 2 for each in stated)
        return float(np.sqrt(variance)) / len(groups)

    def bath_of(self, group: h5py.Group) -> h5py.Group | None:
        """Return the iteration that holds the G₀ of this one."""
        return group if "g0iw" in group else next(iter(self.holding("g0iw", f"{_kind(group)}-001")), None)


def is_its_file(file: h5py.File) -> bool:
    return "outfile-version" in file.attrs


def _kind(group: h5py.Group) -> str:
    return group.name[1:5]


def _iterations(file: h5py.File) -> list[str]:
    places = (place for name in file if (place := _PLACE.fullmatch(name)) and place[2] != "last")
    return [place[0] for place in sorted(places, key=lambda place: (_KINDS.index(place[1]), int(place[2])))]


def _impurities(file: h5py.File) -> set[int]:
    return {int(name[5:]) for each in _iterations(file) for name in file[each] if re.fullmatch(r"ineq-\d+", name)}


def read_output(
    file: h5py.File,
    label: str,
    names: dict[str, str],
    wanted: Sequence[str],
    impurity: int | None,
    max_bytes: float,
    log: ReadingLog,
) -> dict[str, Any]:
    """Read those of G2, G and G0 that are `wanted` and present. `names` gives the iterations that the user chose."""
    names = {role: name.strip("/") for role, name in names.items()}
    run = _Run(file, _impurity(file, label, names, impurity, log), max_bytes)
    beta, roles = float(file[".config"].attrs["general.beta"]), {*wanted, *names}
    log.unsupported += _unsupported(run)
    if "aborted" in file:
        log.notes.append(f"the run was aborted, so {_iterations(file)[-1]} is used only where there is no other")
    found: dict[str, Any] = {"beta": beta, "recorded": _recorded(run)}

    def propagator(groups: list[h5py.Group], quantity: str, role: str, log: ReadingLog) -> np.ndarray:
        values, what = run.mean(groups, quantity), f"{quantity} of {_listed(groups)}"
        if values.shape[:-1] != (1, 2):
            raise InputError(f"the data must have one orbital, and {what} has {len(values)}")
        return mean_propagator(list(values[0]), beta, role, what, log)

    form, of_G2 = _two_particle_source(run, names.get("G2", ""), log) if "G2" in roles else ("", [])
    if of_G2:
        parts = [f"{form}/{name}" for name in of_G2[0][form]] if form.endswith("worm") else [form]
        log.noise_of_G2 = beta * float(np.median([run.error(of_G2, part) for part in parts]))
        found |= {"G2": beta * _two_particle(run, form, of_G2, log), "basis": "spin"}
        if (bath := run.bath_of(of_G2[0])) is not None:
            found["G0_of_G2"] = propagator([bath], "g0iw", "G0", ReadingLog())
    beside_G2 = [group for group in of_G2 if "giw" in group and "G" not in names]
    of_G = beside_G2 or run.holding("giw", names.get("G", ""))
    if of_G and "G" in roles:
        found["G"] = propagator(of_G, "giw", "G", log)
        log.notes.append(f"G is giw of {_listed(of_G)}; G='FILE:ITERATION' names another iteration")
    elif of_G2 and "G" in roles:
        raise InputError(f"{label} holds G2 and no G. Load the file of the DMFT run, with G2='{label}' (--G2)")
    of_G0 = run.holding("g0iw", names.get("G0", "")) if "G0" in names or not of_G else [run.bath_of(of_G[0])]
    if "G0" in roles and of_G0 and of_G0[-1] is not None:
        found |= {"G0": propagator(of_G0[-1:], "g0iw", "G0", log), "level": 0.0}
    if missing := [role for role in names if role not in found]:
        raise InputError(f"{label} holds no {missing[0]} in {names[missing[0]]}")
    return found


def _impurity(file: h5py.File, label: str, names: dict[str, str], asked: int | None, log: ReadingLog) -> int:
    if tuple(file.attrs["outfile-version"]) < (2, 0) or ".config" not in file:
        raise InputError(f"{label} is from a version of w2dynamics whose layout is not read; only 2.0 and later are")
    iterations, present = _iterations(file), _impurities(file)
    if not present:
        raise InputError(f"{label} is from a run of w2dynamics that has not finished an iteration")
    places = [_PLACE.fullmatch(name) for name in names.values()]
    for place, name in zip(places, names.values(), strict=True):
        if place is None or name.partition("/")[0] not in file:
            raise InputError(f"{label} has no iteration {name!r}; it holds {iterations[0]} to {iterations[-1]}")
    return chosen_impurity(present, asked, (int(place[3]) for place in places if place and place[3]), log)


def _listed(groups: Sequence[h5py.Group]) -> str:
    return groups[0].name[1:] + (f" (averaged over {len(groups)} iterations)" if len(groups) > 1 else "")


def _recorded(run: _Run) -> dict[str, tuple[float, str]]:
    """Find U. An interaction that w2dynamics has read from a file is not in its output."""
    name = {"Density": "Udd", "Kanamori": "Udd", "Coulomb": "F0"}.get(as_text(run.of_the_atom("hamiltonian")))
    U = None if name is None else run.of_the_atom(name.lower(), None)
    return {} if U is None else {"U": (float(U), f"the parameter {name}")}


def _unsupported(run: _Run) -> Iterator[str]:
    if (orbitals := run.of_the_atom("nd", 1)) != 1:
        raise InputError(f"the data must have one orbital, and this impurity has Nd = {orbitals}")
    retarded = {"Uw": run.setting("general.uw")} | {
        name: run.of_the_atom(name.lower()) for name in ("Phonon", "Screening")
    }
    if as_text(run.setting("general.solver")) == "EDIPACK" and run.setting("edipack.nph"):
        retarded["G_PH of EDIpack's phonons"] = np.any(run.setting("edipack.g_ph"))
    for name in (name for name, is_set in retarded.items() if is_set):
        yield f"the parameter {name} is set, so the interaction is retarded; only a static U is supported"
    if groups := run.holding("g0iw-full"):
        G0 = run.mean(groups, "g0iw-full")[0, :, 0]
        if np.abs(G0[0, 1]).max() > 1e-3 * np.abs(G0[0, 0]).max():
            yield "G0 mixes the spins, as spin-orbit coupling or a transverse field does; neither is supported"


def _two_particle_source(run: _Run, name: str, log: ReadingLog) -> tuple[str, list[h5py.Group]]:
    """Return the form of G₂ that is read, and its iterations. `name` may end in a form."""
    last = name.rpartition("/")[2]
    for form in [last] if last in _FORMS else _FORMS:
        if groups := run.holding(form, name):
            log.notes.append(f"G2 is {form} of {_listed(groups)}")
            return form, groups
    advice = f"Only {', '.join(_FORMS)} are read"
    if others := [form for form in _OTHER_FORMS if run.holding(form)]:
        log.warnings.append(f"the data have no vertex: {others[0]} was not used. {advice}; pass G2='none' to go on")
    else:
        log.notes.append("there is no G2. G2='FILE' (--G2) adds one, and bj.fit_bath (--baths) a fitted bath's vertex")
    return "", []


def _two_particle(run: _Run, form: str, groups: list[h5py.Group], log: ReadingLog) -> np.ndarray:
    """Return G₂/β for (↑↑, ↑↓) over the particle-hole frequencies (ω, ν, ν′).

    In the convention 0 the legs are ν and ν + ω, as here. In the convention 1 they are ν and ν − ω.
    """
    if form.endswith("worm"):
        G2 = _from_components(lambda name: _component(run, groups, f"{form}/{name}"), form)
    else:
        spins = run.mean(groups, form)[0, :, 0]
        same, opposite = [spins[0, 0], spins[1, 1]], [spins[0, 1], spins[1, 0]]
        G2 = np.stack([mean_vertex(same, f"{form} (↑↑)"), mean_vertex(opposite, f"{form} (↑↓)")])
    G2 = np.moveaxis(G2, -1, 1)
    if (convention := _FORMS[form]) is not None:
        return G2[:, ::-1] if run.setting(convention) else G2
    G2 = from_particle_particle(G2)
    log.notes.append(f"{form} was changed to particle-hole frequencies, of which it fills the box {G2.shape[1:]}")
    return G2


def _component(run: _Run, groups: list[h5py.Group], quantity: str) -> list[np.ndarray]:
    measured = [group for group in groups if quantity in group]
    return [run.mean(measured, quantity)] if measured else []


def _from_components(read: Callable[[str], list[np.ndarray]], form: str) -> np.ndarray:
    """Return (↑↑, ↑↓) that best fit the components, given that the spin flip ↑↓↓↑ is ↑↑↑↑ − ↑↑↓↓."""
    blocks = [[block for name in pair for block in read(name)] for pair in _COMPONENTS]
    if sum(map(bool, blocks)) < 2:
        raise InputError(f"{form} holds too few components. Two of 1, 4 and 7 are needed, or of 16, 13 and 10")
    rows = [row for row, each in zip(((1, 0), (0, 1), (1, -1)), blocks, strict=True) for _ in each]
    return np.tensordot(np.linalg.pinv(rows), np.array([block for each in blocks for block in each]), 1)
