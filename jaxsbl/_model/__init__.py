"""The problem in working units: the prepared matrix, the frames and the noise."""
