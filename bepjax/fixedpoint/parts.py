"""A Jacobian on the host, as a few dense blocks plus a sparse rest."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Block(NamedTuple):
    row: int
    column: int
    values: np.ndarray

    @property
    def place(self) -> tuple[slice, slice]:
        rows, columns = self.values.shape
        return slice(self.row, self.row + rows), slice(self.column, self.column + columns)


class Parts(NamedTuple):
    blocks: list[Block]
    rest: sparse.csr_array  # of the whole shape

    def matrix(self, indices: np.ndarray) -> np.ndarray:
        """Return the rows and columns `indices`, which must be sorted, as a dense matrix."""
        matrix, whole = np.zeros((len(indices),) * 2, complex), len(indices) == self.rest.shape[0]
        rest = (self.rest if whole else self.rest[indices][:, indices]).tocoo()
        matrix[rest.row, rest.col] = rest.data
        for block in self.blocks:
            rows, columns = (slice(*np.searchsorted(indices, [part.start, part.stop])) for part in block.place)
            kept = ... if whole else np.ix_(indices[rows] - block.row, indices[columns] - block.column)
            matrix[rows, columns] += block.values[kept]
        return matrix

    def in_units(self, units: np.ndarray) -> "Parts":
        """Return the Jacobian for the vectors x / units."""
        blocks = [b._replace(values=b.values * units[b.place[1]] / units[b.place[0], None]) for b in self.blocks]
        return Parts(blocks, (self.rest * units / units[:, None]).tocsr())

    def between(self, left: sparse.sparray, right: sparse.sparray) -> np.ndarray:
        """Return left J right, for two sparse matrices."""
        dense = sum(left[:, block.place[0]] @ block.values @ right[block.place[1]] for block in self.blocks)
        return (left @ self.rest @ right).toarray() + dense
