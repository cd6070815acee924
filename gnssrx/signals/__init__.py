"""One description for each signal, and the spreading codes."""
