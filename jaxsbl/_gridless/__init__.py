"""Sources at continuous positions. In shapes, k counts the places for them, and d a position's coordinates."""
