"""The padded event list, and drawing one."""
