"""``python -m lmi_design`` is the ``lmi-design`` command."""

import sys

from .cli import main

sys.exit(main())
