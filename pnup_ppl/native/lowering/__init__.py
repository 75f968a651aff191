"""From a jaxpr to the graph of scalar operations.

An interpreter runs the jaxpr on NumPy arrays. An array is *known* if it is numeric, and *computed*
if it holds graph values as objects. Operations that only move entries are the same for both.

Integers and truths that do not depend on an argument are known, and shape the graph. Reals never
are: each is a node, and a constant one reads a slot of the data. So functions that differ only in
such numbers share their machine code.
"""

from pnup_ppl.native.lowering.interpreter import Lowering, evaluate
from pnup_ppl.native.refusal import NotLowered

__all__ = ["Lowering", "NotLowered", "evaluate"]
