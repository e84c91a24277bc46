"""Large delimited text, split by pyarrow a block at a time.

Only the splitting differs from that of small files. Where pyarrow might split in another way than
the csv module, the block is left to that, or failing that the whole file.
"""
