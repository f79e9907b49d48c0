"""The ways from data to a limit in signal events, one to a file."""
