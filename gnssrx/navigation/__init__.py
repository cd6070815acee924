"""Measurement models, fixes, the orbital filter and predictions for aiding."""
