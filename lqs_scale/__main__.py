"""`python -m lqs_scale`."""

from lqs_scale.cli import main

main()
