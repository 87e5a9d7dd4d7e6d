"""`python -m chaosfem`"""

import sys

from ._cli import main

sys.exit(main())
