"""The engine: channel manager, measurement generator and outputs."""
