"""Frames, forces, propagation and the link budget."""
