"""`python -m jaxcredit` is the `jaxcredit` command."""

from jaxcredit.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
