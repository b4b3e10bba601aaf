"""The `jaxobs` program, with a file for each command."""
