"""Users' functions and classes, known by what they compute and not by their identity."""
