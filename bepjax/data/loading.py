"""`load_impurity` and `impurity_from_arrays`, which make a model of a user's data."""

from typing import Any

from ..models.impurities.measured import MeasuredImpurity
from ..runtime import InputError
from .checking.examining import examine
from .readers.files import MAX_BYTES
from .readers.gathering import gather


def load_impurity(path: Any, *, max_bytes: float = MAX_BYTES, **given: Any) -> MeasuredImpurity:
    """Read an impurity from .npz, plain HDF5, a TRIQS or w2dynamics archive, or text columns of G.

    path: the file; or a TRIQS solver, an HDFArchive, or G as a Gf or BlockGf.
    max_bytes: a larger array (2 GB) is refused before it is read.
    columns: the numbers of the text columns that hold ν, Re and Im, counted from 1, if no header names them.
    impurity: which of several to read from w2dynamics or solid_dmft, numbered as in the file. By default the first.

    Other keywords are those of `impurity_from_arrays`; they add to the file's entries or replace them. G, G0, G2 and
    hybridisation may name another file, or, as "archive.h5:NAME", an object of TRIQS or an iteration of w2dynamics.
    G2="none" leaves G2 out.

    Returns a model for `Problem`, or a vertex for a lattice. Its `notes` say what was chosen and done.

    >>> G0 = 1 / (1j * np.pi * (2 * np.arange(-64, 64) + 1) + 0.3)
    >>> np.savez("weiss.npz", beta=1.0, G0=G0)
    >>> print(f"{bj.load_impurity('weiss.npz', U=2.0).dmu:.2f}")
    0.30
    """
    return impurity_from_arrays(**gather(path, given, max_bytes))


def impurity_from_arrays(*, symmetrise: bool = True, reconcile: bool = True, **given: Any) -> MeasuredImpurity:
    """Make an impurity from arrays. What is missing is derived, and `notes` on the result says what was done.

    G, G0, hybridisation and G2 may be TRIQS Green's functions, which bring their beta.
    The data are tested as by `check`, and a solve warns of what was found.

    beta, U: required.
    G, G0, hybridisation: over ν, on a symmetric axis or for ν > 0. A hybridisation goes with `mu` or `dmu` = mu − U/2.
    half_U_absorbed: False if G0 is built on mu and not on mu − U/2.
    F or G2: over (2, ω, ν, ν′), with basis="channels" for (c, m) or "spin" for (↑↑, ↑↓); or F_upup and F_updn,
        or G2_upup and G2_updn.
    W, hedin: over (3, ω) and (3, ω, ν).
    positive_omega: True if the bosonic axes hold only ω ≥ 0.
    cut: the highest frequency at which F or G2 is used, as the geometric mean over its four legs. By default it is
        where the noise prevails.
    symmetrise: average over the exact symmetries.
    reconcile: if both hedin and F are given, take Λ^U = F − Σ∇ with the W and λ that follow from G and F.

    Returns a model for `Problem`, or a vertex for a lattice.

    >>> G0 = 1 / (1j * np.pi * (2 * np.arange(-64, 64) + 1) + 0.3)
    >>> bj.impurity_from_arrays(U=2.0, beta=1.0, G0=G0[64:]).notes
    ('G0 was given for ν > 0; the rest is its complex conjugate',)
    """
    verdict = examine(gather(None, given, MAX_BYTES), symmetrise, reconcile)
    if verdict.model is None:
        raise InputError(f"W and λ cannot be derived from this G and F; likely cause: {verdict.causes[-1]}")
    return verdict.model
