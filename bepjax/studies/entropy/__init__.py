"""Thermodynamics, by integration or from ln Z."""
