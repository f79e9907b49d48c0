"""Analyses as TOML files and flags describe them."""
