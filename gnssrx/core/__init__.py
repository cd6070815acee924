"""Time, constants, the oscillator model and the records passed between stages."""
