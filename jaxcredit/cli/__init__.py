"""The `jaxcredit` command."""
