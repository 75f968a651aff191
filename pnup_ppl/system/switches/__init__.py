"""Hold each choice that a field makes, so that the field is smooth and a solver can locate them.

`rules` says how one operation is held, `plan` finds the operations to hold, and `held` evaluates
the field with them held.
"""

from pnup_ppl.system.switches.held import Held
from pnup_ppl.system.switches.rules import Switches

__all__ = ["Held", "Switches"]
