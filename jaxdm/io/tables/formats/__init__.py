"""Opening a file in any of the formats that jaxdm reads."""
