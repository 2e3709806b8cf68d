"""From torch code to machine code. Nothing here knows any statistics.

`trace` turns torch operations into `scalar` expressions, `loops` puts those inside loops, `llvm` writes the loops as
LLVM IR, and `native` compiles that. `tape` repeats a whole function of tensors in this way.
"""
