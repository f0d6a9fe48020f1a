"""Dual fermions: the ladder and the parquet equations round an impurity whose full vertex is the bare one."""
