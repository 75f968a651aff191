"""Replace a large rule with a few of its solved nodes, under new and positive weights.

The filter is dear, so it solves only these. `targets.py` lists the moments that they must keep,
`selection.py` picks nodes until they do, and `thin.py` chooses the candidates to pick from.
"""
