"""RINEX, SP3, almanacs, OEM, trajectory CSV and the run file."""
