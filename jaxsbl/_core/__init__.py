"""What all the engines share: the problem, the loop, the derivative rule and the report."""
