"""Correlators, loops and lock estimators."""
