"""Bit and frame sync, message codecs and ephemerides."""
