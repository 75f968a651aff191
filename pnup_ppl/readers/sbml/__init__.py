"""SBML models, turned into the public arguments `f`, `y0`, `outputs` and `jumps`.

A file passes through these modules in turn. Only the second group needs libsbml.

1. `text.py` reads the XML, and refuses what is too large or reaches outside the file.
2. `document.py` parses and validates it, `hierarchy.py` flattens submodels, `scope.py` refuses what
   is not supported, and `translation.py` with `mathml.py` makes an `Equations` record of it.
3. `system.py` evaluates that record under JAX, and `events.py` fires the events. It watches the
   `comparisons.py` that `triggers.py` and `equalities.py` find, and keeps its `delays.py`.
4. `dynamics.py` joins those two, `outputs.py` reads what a result is to show, and `model.py` is
   what users hold.
"""
