"""`python -m mmtomo_cli` runs the command line."""

from mmtomo_cli.cli.main import main

main()
