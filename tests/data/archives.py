"""TRIQS archives of a doped atom, as the solvers write them."""

import functools

import jax
import numpy as np

import bepjax as bj
from bepjax.matsubara.axes import Axis

from ..helpers import DATA_ATOM, atom_arrays

BETA, U = DATA_ATOM["beta"], DATA_ATOM["U"]
_MESHES = {"F": "MeshImFreq", "B": "MeshImFreq", "t": "MeshImTime", "l": "MeshLegendre"}
_TERM = np.dtype([("is_real", "i4"), ("re", "f8"), ("im", "f8"), ("op_indices", "i8", (4,))])


def G(k):
    return atom_arrays()["G"][k + 64]


def bare_G0():
    return 1 / (1 / atom_arrays()["G0"] + U / 2)


def G_tau(points=1001):
    """−⟨c(τ) c̄⟩ from the atom's two poles."""
    tau, mu = np.linspace(0, BETA, points), U / 2 + DATA_ATOM["dmu"]
    weights = np.exp(-BETA * np.array([0, -mu, -mu, U - 2 * mu]))
    return -(weights[0] * np.exp(mu * tau) + weights[1] * np.exp((mu - U) * tau)) / weights.sum()


@functools.cache
def _F():
    return np.asarray(
        jax.jit(
            lambda: bj.HubbardAtom(**DATA_ATOM).F(*np.ix_(Axis(41).indices, Axis(24).indices, Axis(44).indices))[:2]
        )()
    )


def G2(m, k, q):
    """(↑↑, ↑↓) at particle-hole frequencies, written out from the definition."""
    F_c, F_m = _F()[:, m + 20, k + 12, q + 22]
    direct, legs = BETA * (m == 0) * G(k) * G(q), G(k) * G(k + m) * G(q) * G(q + m)
    return direct - BETA * (k == q) * G(k) * G(k + m) + legs * (F_c + F_m) / 2, direct + legs * (F_c - F_m) / 2


def G2_ph(bosons=13):
    return G2(*np.ix_(Axis(bosons).indices, Axis(12).indices, Axis(12).indices))


class Writer:
    def __init__(self, file, old=False):
        self.file, self.old = file, old

    def group(self, path, kind):
        node = self.file.create_group(path)
        node.attrs["TRIQS_HDF5_data_scheme" if self.old else "Format"] = np.bytes_(kind) if self.old else kind
        return node

    def names(self, path):
        if self.old:
            self.file[path] = np.array([b"up", b"dn"])
        else:
            self.group(path, "List").update({"0": "up", "1": "dn"})

    def gf(self, path, values, axes):
        """`values` has the target's axes too."""
        node = self.group(path, "Gf")
        node["data"] = np.stack([values.real, values.imag], axis=-1)
        node["data"].attrs["__complex__"] = 1 if self.old else "1"
        if len(axes) > 1:
            self.group(f"{path}/mesh", "MeshProduct")
        for i, kind in enumerate(axes):
            mesh = self.group(f"{path}/mesh" + (f"/MeshComponent{i}" if len(axes) > 1 else ""), _MESHES[kind])
            mesh.update({"size": values.shape[i], "positive_freq_only": 0})
            domain = mesh.create_group("domain") if self.old else mesh
            domain.update({"beta": BETA, "statistic": "B" if kind == "B" else "F"})

    def one_particle(self, path, up, down=None, axes="F", orbitals=1):
        self.group(path, "BlockGf")
        self.names(f"{path}/block_names")
        for spin, values in (("up", up), ("dn", up if down is None else down)):
            self.gf(f"{path}/{spin}", values[:, None, None] * np.eye(orbitals), axes)

    def two_particle(self, path, same, opposite, axes="BFF"):
        self.group(path, "Block2Gf")
        self.names(f"{path}/block_names1")
        self.names(f"{path}/block_names2")
        for name, values in (("up_up", same), ("dn_dn", same), ("up_dn", opposite), ("dn_up", 0 * opposite)):
            self.gf(f"{path}/{name}", values[..., None, None, None, None], axes)

    def interaction(self, path, U=U):
        self.file[path] = np.array([(1, U, 0, [1, 2, -2, -1])], _TERM)

    def levels(self, path, up, down):
        self.file[path] = np.array([(1, up, 0, [1, -1, 0, 0]), (1, down, 0, [2, -2, 0, 0])], _TERM)
