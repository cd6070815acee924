"""The functions behind the commands, which the package exports."""
