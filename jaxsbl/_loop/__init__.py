"""The EM driver, and the derivatives of its fixed point."""
