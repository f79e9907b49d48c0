"""How a posterior is maximized."""
