"""Searches for satellites in samples."""
