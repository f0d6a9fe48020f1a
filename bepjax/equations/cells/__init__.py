"""RPA and FLEX for a cell with several orbitals, Hund's coupling and V."""
