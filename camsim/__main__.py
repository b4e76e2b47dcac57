"""`python -m camsim`, and `torchrun -m camsim`."""

import sys

from camsim.cli import main

sys.exit(main())
