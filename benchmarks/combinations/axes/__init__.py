"""The sweep's axes. Each choice is written twice, for jaxdm and for the reference."""
