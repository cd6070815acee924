"""Recordings and live front ends, as streams of samples."""
