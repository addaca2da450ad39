"""`python -m pwafqmc` is the `pwafqmc` command."""

import sys

from pwafqmc.cli import main

sys.exit(main())
