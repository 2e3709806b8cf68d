"""The two ways to run the loops of a rule: compiled to native code on the CPU, or in plain torch anywhere."""
