"""Recognises the structure that the native EM kernels exploit."""
