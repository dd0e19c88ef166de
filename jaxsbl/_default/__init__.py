"""What the default runs, and when."""
