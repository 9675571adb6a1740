"""`python -m aposteriori_fenicsx` is the `aposteriori` command."""

import sys

from .cli.main import main

sys.exit(main())
