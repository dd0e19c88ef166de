"""What all the engines share: the problem, the loop, the derivative rule, the report and the default's policy."""
