"""Sources at continuous positions. In shapes, k counts the slots for them, and d a position's coordinates."""
