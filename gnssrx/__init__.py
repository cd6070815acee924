"""A GNSS software receiver for weak signals in space."""
