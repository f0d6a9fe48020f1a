"""Short runs of w2dynamics on the square lattice at U = 4 and β = 2, with G₂ in each of its conventions.

python -m benchmarks.w2dynamics_runs FOLDER PYTHON DMFT.py, as .ci/w2dynamics does. A run that exists is kept.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

U, BETA, L = 4.0, 2.0, 16
FILLINGS = {"half": (0.0, 0.5), "doped": (-0.2, 0.42)}  # t′, and the density per spin
_COMMON = {
    "General": {"DOS": "ReadIn", "HkFile": "band.hk", "beta": BETA, "mu": U / 2, "FileNamePrefix": "run"},
    "QMC": {"Niw": 200, "Ntau": 500, "Nftau": 1000, "NLegMax": 14, "NLegOrder": 14, "NCorr": 20, "Nwarmups": 20_000},
}
_BOX = {"N4iwf": 6, "N4iwb": 6}
_LOOP = {"DMFTsteps": 14, "mixing": 0.1}, {"Nmeas": 400_000}  # the doped density takes ten steps to settle
_REMOVAL = {"StatisticSteps": 2}, _BOX | {"FourPnt": 4, "MeasGiw": 1, "Nmeas": 100_000}
_WORM = (
    {"WormSteps": 1},
    _BOX
    | {"FourPnt": 8, "WormMeasG4iw": 1, "WormComponents": "1, 4, 7", "WormSearchEta": 1, "Nmeas": 1_000_000}
    | {"PercentageWormInsert": 0.2, "PercentageWormReplace": 0.1, "Nbatchsize_nfft_worm": 100_000},
)
# Each run has a filling, the run that it continues, and its parameters for [General] and [QMC].
RUNS = {
    "half": ("half", None, _LOOP[0] | {"DMFTsteps": 6} | _REMOVAL[0], _REMOVAL[1]),
    "doped": ("doped", None, *_LOOP),
    "doped-removal-0": ("doped", "doped", _REMOVAL[0], _REMOVAL[1] | {"MeasG4iwPP": 1, "N4iwb": 12}),
    "doped-removal-1": ("doped", "doped", _REMOVAL[0], _REMOVAL[1] | {"ZPHConvention": 1}),
    "doped-worm-0": ("doped", "doped", _WORM[0], _WORM[1] | {"G4pp": 1, "N4iwb": 12}),
    "doped-worm-1": ("doped", "doped", _WORM[0], _WORM[1] | {"WormPHConvention": 1}),
}


def band_file(tp: float) -> str:
    k = 2 * np.pi * (np.arange(L) + 0.5) / L
    kx, ky = (each.ravel() for each in np.meshgrid(k, k))
    energies = -2 * (np.cos(kx) + np.cos(ky)) - 4 * tp * np.cos(kx) * np.cos(ky)
    return f"{L**2} 1 1\n" + "".join(f"{x} {y} 0\n{e} 0\n" for x, y, e in zip(kx, ky, energies, strict=True))


def parameter_file(name: str, folder: Path) -> str:
    filling, continued, general, qmc = RUNS[name]
    if (density := FILLINGS[filling][1]) != 0.5:
        general = general | {"totdens": 2 * density, "EPSN": 1e-5}
    if continued:
        general = general | {"DMFTsteps": 0, "readold": -1, "fileold": folder / f"{continued}.hdf5"}

    def section(title: str, own: dict) -> str:
        return f"[{title}]\n" + "".join(f"{key} = {value}\n" for key, value in (_COMMON[title] | own).items())

    atoms = f"[Atoms]\n[[1]]\nHamiltonian = Density\nNd = 1\nUdd = {U}\n"
    return section("General", general) + atoms + section("QMC", qmc)


def main() -> None:
    folder, *program = (Path(argument).absolute() for argument in sys.argv[1:])
    folder.mkdir(parents=True, exist_ok=True)
    for name in (name for name in RUNS if not (folder / f"{name}.hdf5").exists()):
        with tempfile.TemporaryDirectory(dir=folder) as scratch, (folder / f"{name}.log").open("w") as log:
            Path(scratch, "band.hk").write_text(band_file(FILLINGS[RUNS[name][0]][0]))
            Path(scratch, "Parameters.in").write_text(parameter_file(name, folder))
            # w2dynamics copies its whole environment into its output, so it gets a small one.
            environment = {"PATH": os.environ["PATH"], "OMP_NUM_THREADS": "1"}
            subprocess.run(program, cwd=scratch, env=environment, stdout=log, stderr=log, check=True)
            next(Path(scratch).glob("run-*.hdf5")).rename(folder / f"{name}.hdf5")
        print(name, flush=True)


if __name__ == "__main__":
    main()
