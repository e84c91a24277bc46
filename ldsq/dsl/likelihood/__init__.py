"""The referee of `maximize likelihood`. It shares no code with the compilers or kernels."""
