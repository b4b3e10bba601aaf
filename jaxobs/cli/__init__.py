"""The `jaxobs` command."""
