"""Reading impurity data from disk."""

import io
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.data.cleaning.layout import to_plain
from bepjax.data.readers.files import MAX_BYTES
from bepjax.data.readers.gathering import gather
from bepjax.matsubara.axes import Axis

from ..helpers import atom_arrays


def read(path, **given):
    return to_plain(gather(path, given, MAX_BYTES))


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {"data.npz": lambda path, arrays: np.savez(path, **arrays), "data.h5": write_hdf5}


@pytest.mark.parametrize("name", WRITERS)
def test_plain_layout(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, atom_arrays())
    model = bj.load_impurity(path, reconcile=False)
    assert (model.U, model.beta, model.dmu) == (1, 2, pytest.approx(0.2))
    assert_allclose(model.data["hedin"], atom_arrays()["hedin"], atol=1e-14)

    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(bj.InputError, match="truncated"):
        bj.load_impurity(path)
    WRITERS[name](path, atom_arrays("beta"))
    with pytest.raises(bj.InputError, match="'beta' is missing"):
        bj.load_impurity(path)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "data.npz", G=np.array([{}], object))
    with pytest.raises(bj.InputError, match="pickled"):
        bj.load_impurity(tmp_path / "data.npz")


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_a_huge_array_is_refused_before_it_is_read(tmp_path):
    shape = (2, 1001, 1000, 1000)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("F", shape, complex, chunks=(1, 1, 100, 100))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("F.npy", header.getvalue())
    script = """
import resource, sys, psutil, bepjax as bj
cap = psutil.Process().memory_info().vms + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        bj.load_impurity(path)
    except bj.MemoryLimitError as error:
        print(error)
"""
    command = [sys.executable, "-c", script, tmp_path / "huge.h5", tmp_path / "huge.npz"]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert output.count("size limit of 2 GB") == 2


def columns():
    G = atom_arrays()["G"]
    return [
        [f"{x:.15e}" for x in row] for row in zip(np.pi / 2 * (2 * Axis(128).indices + 1), G.real, G.imag, strict=True)
    ]


def joined(separator=" ", end="\n", rows=slice(None)):
    return "".join(separator.join(row) + end for row in columns()[rows])


def arranged(header, layout):
    return "\n".join([header, *(layout.format(*row) for row in columns())]).encode()


TEXTS = {
    "clean": lambda: joined().encode(),
    "comments and a title": lambda: ("G of run 7, U = 1\n# ν Re Im\nnu ReG ImG\n" + joined(end=" ! fine\n")).encode(),
    "CRLF and blank lines": lambda: joined(end="\r\n\r\n").encode(),
    "byte-order mark": lambda: joined().encode("utf-8-sig"),
    "UTF-16": lambda: joined("\t").encode("utf-16"),
    "legacy code page": lambda: ("# Grün\n" + joined()).encode("cp1252"),
    "commas": lambda: joined(",").encode(),
    "semicolons and quotes": lambda: ('"' + joined('";"', '"\n"')).encode(),
    "Fortran": lambda: joined("   ").replace("e", "D").encode(),
    "Fortran complex": lambda: "".join(f"{nu} ({re},{im})\n" for nu, re, im in columns()).encode(),
    "a column of words": lambda: joined(end=" measured today\n").encode(),
    "words first": lambda: arranged("spin wn ImG ReG", "up {0} {2} {1}"),
    "error bars": lambda: ("# nu  Re G  Im G  err Re  err Im\n" + joined(end=" 0.1 0.1\n")).encode(),
    "error bars between": lambda: arranged("w,ReG,dReG,ImG,dImG", "{0},{1},0.1,{2},0.1"),
    "another order": lambda: arranged("# iw_n Im(G) Re(G)", "{0} {2} {1}"),
    "titles with spaces": lambda: arranged("# omega Im G Re G   (beta = 2, U = 1)", "{0} {2} {1}"),
    "both spins": lambda: arranged("# n wn Re_G_up Im_G_up Re_G_dn Im_G_dn", "7 {0} {1} {2} {1} {2}"),
    "other functions": lambda: arranged("# 1:freq 2:Sigma.real 3:Sigma.imag 4:G.real 5:G.imag", "{0} 0 1 {1} {2}"),
    "positive frequencies": lambda: joined(rows=slice(64, None)).encode(),
    "falling order": lambda: joined(rows=slice(None, None, -1)).encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name):
    (tmp_path / "G.txt").write_bytes(TEXTS[name]())
    plain = read(tmp_path / "G.txt", **atom_arrays("G", "beta"))
    assert plain.beta == pytest.approx(2, abs=1e-13)
    assert_allclose(plain.arrays["G"], atom_arrays()["G"], atol=1e-14)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lambda: joined(";").replace(".", ","), "line 1.*comma"),
        (lambda: joined(rows=slice(40)) + "oops\n", "line 41: 'oops'"),
        (lambda: joined(rows=slice(40)) + joined(rows=slice(41, None)), "line 41.*gap"),
        (lambda: joined(rows=slice(5)) + "1.5 nan 0\n", "line 6.*NaN"),
        (lambda: joined(end=" 0.1\n"), "4 columns.*columns=.*--columns"),
        (lambda: joined(rows=slice(9)) + "1.5 0.1\n", "line 10: expected 3 columns"),
        (lambda: joined(rows=slice(3, None)), "symmetric"),
        (lambda: "".join(f"{k} 0.0 -0.1\n" for k in range(20)), "whole numbers"),
        (lambda: "wn,ImG,ReG,err\n" + joined(",", ",\n"), "no header that names just these"),
        (lambda: "", "empty"),
        (lambda: "1.57 0.1 (0.5)\n" + joined(), "line 1: '.0.5.' is not a number"),
        (lambda: "".join(f"{nu} {im} {re}\n" for nu, re, im in columns()), "parts swapped"),
    ],
)
def test_bad_text_names_the_cause(tmp_path, text, words):
    (tmp_path / "G.txt").write_text(text())
    with pytest.raises(bj.InputError, match=words):
        read(tmp_path / "G.txt", U=1)


def test_columns_without_a_header(tmp_path):
    (tmp_path / "G.txt").write_bytes(arranged("", "0 {0} {2} 0.1 {1}"))
    plain = read(tmp_path / "G.txt", columns=(2, 5, 3), **atom_arrays("G", "beta"))
    assert_allclose(plain.arrays["G"], atom_arrays()["G"], atol=1e-14)
    with pytest.raises(bj.InputError, match="no column 6"):
        read(tmp_path / "G.txt", columns=(2, 6, 3))


def test_a_file_that_is_open_for_writing_is_called_locked(tmp_path):
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    write_hdf5(tmp_path / "data.h5", atom_arrays())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "data.h5"], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(bj.InputError, match="is locked"):
            read(tmp_path / "data.h5")
        writer.communicate(b"\n")


def test_files_at_different_temperatures_are_refused(tmp_path):
    np.savez(tmp_path / "data.npz", **atom_arrays("G") | {"beta": 3.0})
    (tmp_path / "G.txt").write_text(joined())
    with pytest.raises(bj.InputError, match="beta = 2"):
        read(tmp_path / "data.npz", G=tmp_path / "G.txt")
