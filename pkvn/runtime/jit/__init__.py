"""Writing loops for LLVM, and compiling them in memory."""
