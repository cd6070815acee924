"""Sensitivity, visibility and reports."""
