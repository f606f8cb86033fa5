"""`python -m dapctl_transport` is the `dapctl` command."""

from dapctl_transport.cli import main

main()
