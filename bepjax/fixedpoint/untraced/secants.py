"""An estimate J̃ of the Jacobian, which every evaluation of the map improves."""

import numpy as np

_NEW = 1e-12  # the part of a vector, relative to its length, that is worth a further basis vector
_INDEPENDENT = 0.1  # the least part of a move outside the measured directions, if those are to be kept


class SecantModel:
    """J̃ = Qᵀ `matrix` Q*, where the orthonormal rows of Q span the differences of x and f(x) that were seen.

    J̃ is zero on the rest of the space. Arguments and results called "coordinates" refer to Q. Along the orthonormal
    rows of `measured`, which are coordinates too, J̃ agrees with differences that were taken near the present point.
    """

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.basis: np.ndarray = np.zeros((0, size), dtype)
        self.matrix: np.ndarray = np.zeros((0, 0), dtype)
        self.measured: np.ndarray = np.zeros((0, 0), dtype)

    def __len__(self) -> int:
        return len(self.basis)

    def coordinates(self, *vectors: np.ndarray) -> list[np.ndarray]:
        """Enlarge Q until it spans the vectors, and return their coordinates."""
        for vector in vectors:
            rest = _outside(self.basis, vector)
            if (length := np.linalg.norm(rest)) > _NEW * np.linalg.norm(vector):
                self.basis = np.vstack([self.basis, rest / length])
                self.matrix, self.measured = np.pad(self.matrix, (0, 1)), np.pad(self.measured, ((0, 0), (0, 1)))
        return [(self.basis @ vector.conj()).conj() for vector in vectors]

    def unmeasured(self, coordinates: np.ndarray) -> np.ndarray:
        return _outside(self.measured, coordinates)

    def is_new(self, dx: np.ndarray) -> bool:
        """Tell whether enough of this vector is unmeasured for its image to be told apart from the measured ones."""
        (dx,) = self.coordinates(dx)
        return bool(np.linalg.norm(self.unmeasured(dx)) >= _INDEPENDENT * np.linalg.norm(dx))

    def forget_what_was_measured(self) -> None:
        """J̃ stays as it is, but later differences may overrule it in any direction."""
        self.measured = self.measured[:0]

    def learn(self, dx: np.ndarray, df: np.ndarray, weight: float = 1.0) -> None:
        """Make J̃ dx = df by Broyden's update, J̃ += (df − J̃ dx) u† / u† dx, of which `weight` takes a part.

        u is the unmeasured part of dx, so the measured directions keep their images (Gay and Schnabel's update). If
        that part is small, it would amplify the errors of the differences, and u = dx.
        """
        if not self.is_new(dx):
            self.forget_what_was_measured()
        dx, df = self.coordinates(dx, df)
        u = self.unmeasured(dx)
        if length := np.linalg.norm(u):
            self.matrix = self.matrix + weight * np.outer(df - self.matrix @ dx, u.conj()) / length**2
            self.measured = np.vstack([self.measured, u / length])

    def newton_step(self, residual: np.ndarray) -> np.ndarray:
        """Return (1 − J̃)⁻¹ residual, in coordinates. Where 1 − J̃ is singular, that is a very long step."""
        try:
            return np.linalg.solve(np.eye(len(self)) - self.matrix, residual)
        except np.linalg.LinAlgError:
            return residual / np.finfo(float).eps

    def shrink(self, rank: int) -> None:
        """Keep only the largest singular values of J̃."""
        left, _, right = np.linalg.svd(self.matrix)
        kept = np.linalg.qr(np.hstack([left[:, :rank], right[:rank].conj().T]))[0]
        self.basis, self.matrix = kept.T @ self.basis, kept.conj().T @ self.matrix @ kept
        self.measured = self.matrix[:0]


def _outside(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the part of the vector that is orthogonal to these orthonormal rows, by two rounds of Gram-Schmidt."""
    for _ in range(2):
        vector = vector - (rows @ vector.conj()).conj() @ rows
    return vector
