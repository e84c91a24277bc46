"""The method `npa`: relax, bound, round and polish."""
