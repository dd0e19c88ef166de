"""Sources off the grid: the evidence for some of them (`scene.py`), the search for the best set, and its peak.

In shapes, k counts the slots for sources, c the columns of one source, and d a position's coordinates.
"""
