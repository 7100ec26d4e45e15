"""`python -m rigstream` is the `rigstream` command."""

from rigstream.cli import main

main()
