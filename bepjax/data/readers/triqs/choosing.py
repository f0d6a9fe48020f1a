"""Which container is G, G₀ or G₂. Its meshes say what it can be, and its name and its tail decide among those."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ....matsubara.axes import positive
from ....matsubara.indices import fermionic
from ....runtime import InputError
from ...reading_log import ReadingLog
from .objects import Container

# The axes that can be read, the best first.
ONE_PARTICLE = ("F", "dF", "τF", "lF")
TWO_PARTICLE = ("B F F", "F F F")

# The first pattern that a name matches gives its role. "" marks what solvers keep beside G for their own use.
_ONE_PARTICLE_ROLES = (
    ("", r"shift|accum|asymm|err|std|diff|^[mf](_|$)"),
    ("Sigma", r"sigma|self|Σ"),
    ("hybridisation", r"delta|hyb|Δ"),
    ("G0", r"^g_?0|weiss|bath|bare|free"),
    ("G", r"^g"),
)
_NOT_G2 = r"^(m4|f|gamma|lambda|phi|sigma|chi_?0|chi_?tilde)(_|$|c|ph|pp)|vertex|err|std"
_LESS_LIKELY = r"loc|lat|old|prev|init|guess|raw"


def role_of(container: Container) -> str:
    """Return "G", "G0", "Sigma", "hybridisation", "G2", "unknown" for a function of ν with another name, or ""."""
    name = container.name.lower()
    if container.axes in TWO_PARTICLE:
        return "" if re.search(_NOT_G2, name) else "G2"
    if container.axes not in ONE_PARTICLE:
        return ""
    role = next((role for role, pattern in _ONE_PARTICLE_ROLES if re.search(pattern, name, re.I)), "unknown")
    return "" if role == "Sigma" and container.axes != "F" else role  # other meshes cannot hold Σ(∞)


def is_particle_particle(container: Container) -> bool:
    return container.axes == "B F F" and "pp" in container.name.lower()


def is_two_particle(container: Container) -> bool:
    return len(container.meshes) >= 3 or "block_names1" in container.group or container.axes in ("B", "τB", "B F")


def shared_depth(first: str, second: str) -> int:
    """Count the leading folders that two paths have in common."""
    pairs = list(zip(first.split("/")[:-1], second.split("/")[:-1], strict=False))
    return next((depth for depth, (a, b) in enumerate(pairs) if a != b), len(pairs))


def lateness(path: str) -> tuple:
    """Return a key that sorts the iterations of a loop: it2 before it10, and both before last_iter."""
    numbers = re.findall(r"\d+", re.sub(r"(?i)(^|/)(g_?0|g2)", "/", path))  # without the digits of G0 and G2
    return bool(re.search("last|final", path, re.I)), [int(number) for number in numbers]


def _last_number(path: str) -> str | None:
    """Return the number at the end of a name such as G_iw_3, which is that of an iteration or of a site."""
    return match[1] if (match := re.search(r"(?i)(?<!\bg)(?<!\bg_)(\d+)$", path)) else None


def _preference(container: Container, anchor: str | None) -> tuple:
    forms = ONE_PARTICLE if container.axes in ONE_PARTICLE else TWO_PARTICLE
    number = _last_number(anchor or "")
    return (
        shared_depth(container.path, anchor or ""),
        number is not None and number == _last_number(container.path),
        not re.search(_LESS_LIKELY, container.name, re.I),
        lateness(container.path),
        not is_particle_particle(container),
        -forms.index(container.axes),
        "ABBA" not in container.name,
        -len(container.name),
    )


def choose(
    available: list[Container],
    names: dict[str, str],
    wanted: Sequence[str],
    read: Callable[[Container], np.ndarray],
    is_zero: Callable[[Container], bool],
    log: ReadingLog,
) -> dict[str, Container]:
    """Choose for each wanted role the named container, or else the last one saved beside those already chosen.

    A solver leaves what it has not measured at zero, so such a container is passed over.
    """
    by_path = {container.path: container for container in available}
    chosen: dict[str, Container] = {}
    for role, name in names.items():
        if name.strip("/") not in by_path:
            raise InputError(f"there is no object {name!r} to read as {role}; the archive holds {listed(available)}")
        chosen[role] = by_path[name.strip("/")]
    free = [container for container in available if container.path not in {c.path for c in chosen.values()}]
    roles = {container.path: role_of(container) for container in free}
    if "G" in wanted or "G0" in wanted:
        roles |= _roles_by_tail([c for c in free if roles[c.path] == "unknown"], {*roles.values(), *chosen}, read)
    for role in (role for role in wanted if role not in chosen):
        anchor = next((container.path for container in chosen.values()), None)
        candidates = sorted((c for c in free if roles[c.path] == role), key=lambda c: _preference(c, anchor))
        while candidates and is_zero(candidates[-1]):
            log.notes.append(f"{candidates.pop().path} is all zero, and was not used")
        if candidates:
            chosen[role] = best = candidates.pop()
            if candidates or role_of(best) != role:
                others = f", and not from {listed(candidates[::-1])}" if candidates else ""
                log.notes.append(f"{role} was read from {best.path}{others}; {role}='FILE:NAME' names another")
    return chosen


def _roles_by_tail(unknown: list[Container], taken: set[str], read: Callable) -> dict[str, str]:
    """Recognise G and G₀ by their tail 1/iν. Of two, G₀ has the smaller Im 1/G, because Σ is causal."""
    if {"G", "G0"} <= taken:
        return {}
    damping = {}
    for container in unknown:
        try:
            values = read(container)
        except InputError:
            continue
        upper = positive(values)
        nu = fermionic(np.arange(len(upper)), container.meshes[0].beta)
        if np.all(upper) and abs(np.median(((1 / upper).imag / nu)[len(nu) // 2 :]) - 1) < 0.2:
            damping[container.path] = (1 / upper[0]).imag
    if "G" in taken:
        return dict.fromkeys(damping, "G0")
    roles = dict.fromkeys(damping, "G")
    if "G0" not in taken and len(damping) == 2 and np.ptp(list(damping.values())) > 1e-9:
        roles[min(damping, key=damping.__getitem__)] = "G0"
    return roles


def listed(containers: list[Container], most: int = 12) -> str:
    more = f" and {len(containers) - most} more" if len(containers) > most else ""
    return ", ".join(container.path for container in containers[:most]) + more
